# A vendor that publishes unsigned metadata over https. `saml-operator new URL` writes one of these for you.
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: helpdesk, namespace: apps}
spec:
  entityID: https://helpdesk.example.com/saml
  refreshInterval: 6h
  sources:
    - url: https://helpdesk.example.com/saml/metadata
      allowUnsigned: true
