"""The saml-operator command."""
