apiVersion: saml-operator.io/v1
kind: SamlIdentityProvider
metadata: {name: campus, namespace: saml-operator}
spec:
  product: Keycloak
  keycloak: {url: "$KEYCLOAK", realm: campus, secretRef: {name: keycloak}, allowInsecure: true}
  attributes:
    - {name: mail, selfService: true}
    - {name: givenName, selfService: true}
  groups:
    - {name: staff, selfService: true}
