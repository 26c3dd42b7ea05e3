# The realm that the examples beside this file need. For CAS, set product: CAS, remove keycloak, set metadata,
# and give each group its `from`.
apiVersion: saml-operator.io/v1
kind: SamlIdentityProvider
metadata: {name: default, namespace: saml-operator}
spec:
  product: Keycloak
  keycloak:
    url: https://login.example.org
    realm: staff
    secretRef: {name: keycloak}
    # Where Keycloak reaches `serve`, so that an SP can change its key with no outage. This one is for a Keycloak in the cluster.
    mdqURL: http://saml-operator-serve.saml-operator.svc
  attributes:
    - {name: mail, selfService: true}
    - {name: uid, selfService: true}
    - {name: givenName, selfService: true}
    - {name: sn, selfService: true}
    # The address once more, for an application that wants it under two names. In CAS it is from: mail.
    - {name: mailAsLogin, from: email, selfService: true}
  groups:
    - {name: staff, selfService: true}
    - {name: cloud-admins, selfService: true}
