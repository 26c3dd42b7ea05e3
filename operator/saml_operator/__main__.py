from saml_operator.cli.main import main

main(prog_name="saml-operator")
