"""`import-keycloak`: the SAML clients of a realm export as registrations."""
