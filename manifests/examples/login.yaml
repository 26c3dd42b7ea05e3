# The administrator's resource, and a team's. This needs no network:
#   saml-operator resolve manifests/examples/login.yaml
apiVersion: saml-operator.io/v1
kind: SamlIdentityProvider
metadata: {name: default, namespace: saml-operator}
spec:
  product: CAS
  attributes:
    - {name: mail, selfService: true}
    - {name: displayName, selfService: true}
    - {name: employeeNumber, uri: "urn:oid:2.16.840.1.113730.3.1.3", from: empno}
---
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: wiki, namespace: apps}
spec:
  entityID: https://wiki.example.org/saml
  sources:
    - generate: {assertionConsumerServiceURL: "https://wiki.example.org/saml/acs"}
  login:
    attributes: [mail, displayName]
    nameID: {format: emailAddress}
