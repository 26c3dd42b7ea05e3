apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: handbook}
spec:
  realm: campus
  entityID: $APPLICATION/saml
  sources:
    - generate: {assertionConsumerServiceURL: "$APPLICATION/saml/acs"}
  login:
    allow: {groups: [staff]}
    attributes: [mail, givenName]
    roles: {attribute: role, groups: {staff: editor}}
    nameID: {format: persistent}
  target: {identityProvider: true}
