# The administrator's resource, and a team's. docs/tutorial.md goes through both.
# Put in your own url, realm and groups. Then run saml-operator setup-keycloak on this file: see docs/keycloak.md.
apiVersion: saml-operator.io/v1
kind: SamlIdentityProvider
metadata: {name: default, namespace: saml-operator}
spec:
  product: Keycloak
  keycloak:
    url: https://login.example.org
    realm: campus
    secretRef: {name: keycloak}
    # Where Keycloak reaches `serve`, so that an SP can change its key with no outage. This one is for a Keycloak in the cluster.
    mdqURL: http://saml-operator-serve.saml-operator.svc
  attributes:
    - {name: mail, selfService: true}
    - {name: givenName, selfService: true}
  groups:
    - {name: staff, selfService: true}
---
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: wiki, namespace: apps}
spec:
  entityID: https://wiki.example.org/saml
  sources:
    - generate: {assertionConsumerServiceURL: "https://wiki.example.org/saml/acs"}
  login:
    allow: {groups: [staff]}
    attributes: [mail, givenName]
    roles: {attribute: role, groups: {staff: editor}}
    nameID: {format: persistent}
  target: {identityProvider: true}
