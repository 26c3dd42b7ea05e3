# docs/keycloak.md sets up the service account and its Secret.
apiVersion: saml-operator.io/v1
kind: SamlIdentityProvider
metadata: {name: staff, namespace: saml-operator}
spec:
  product: Keycloak
  keycloak:
    url: https://login.example.org
    realm: staff
    secretRef: {name: keycloak}
  attributes:
    - {name: mail, selfService: true}
    - {name: givenName, selfService: true}
    - {name: isMemberOf}
---
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: tracker, namespace: apps}
spec:
  realm: staff
  entityID: https://tracker.example.org/saml
  sources:
    - generate: {assertionConsumerServiceURL: "https://tracker.example.org/saml/acs"}
  target: {identityProvider: true}
  login:
    attributes: [mail, givenName]
    nameID: {format: persistent}
