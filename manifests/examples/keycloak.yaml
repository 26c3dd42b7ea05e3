# First run saml-operator setup-keycloak on this file: see docs/keycloak.md.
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
  groups:
    - {name: engineering, selfService: true}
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
    allow: {groups: [engineering]}
    attributes: [mail, givenName]
    nameID: {format: persistent}
