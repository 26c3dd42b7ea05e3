apiVersion: saml-operator.io/v1
kind: SamlIdentityProvider
metadata: {name: default, namespace: saml-operator}
spec:
  product: CAS
  attributes:
    - {name: mail, selfService: true}
    - {name: employeeNumber, uri: "urn:oid:2.16.840.1.113730.3.1.3"}
