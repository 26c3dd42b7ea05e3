# A vendor that gives you an entityID and a URL, and no metadata. This one needs no network:
#   saml-operator resolve manifests/examples/generated.yaml
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: payroll, namespace: apps}
spec:
  entityID: https://payroll.example.com/saml
  sources:
    - generate:
        assertionConsumerServiceURL: https://payroll.example.com/saml/acs
        nameIDFormats: ["urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress"]
