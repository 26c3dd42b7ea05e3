# `make demo` serves the federation on loopback, passes its address as --variable FEDERATION, and makes `signers`.
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: wiki}
spec:
  entityID: https://wiki.example.org/shibboleth
  sources:
    - url: ${FEDERATION}/aggregate.xml
      verify:
        certificates:
          - configMapKeyRef: {name: signers, key: federation.pem}
---
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: collections}
spec:
  entityIDPattern: https://(library|archive)\.example\.org/.*
  sources:
    - url: ${FEDERATION}/aggregate.xml
      verify:
        certificates:
          - configMapKeyRef: {name: signers, key: federation.pem}
---
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: payroll}
spec:
  entityID: https://payroll.example.com/saml
  sources:
    - generate:
        assertionConsumerServiceURL: https://payroll.example.com/saml/acs
  login:
    attributes: [mail, employeeNumber]
