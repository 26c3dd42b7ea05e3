# In [auth.saml]: assertion_attribute_login = login, _email = email and _role = role; role_values_admin = admin;
# allow_idp_initiated = true, and the same relay_state as here.
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: grafana, namespace: apps}
spec:
  entityID: https://grafana.example.org/saml/metadata
  sources:
    - generate: {assertionConsumerServiceURL: "https://grafana.example.org/saml/acs", singleLogoutServiceURL: "https://grafana.example.org/saml/slo"}
  target: {identityProvider: true}
  login:
    allow: {groups: [staff]}
    attributes: [uid, mail]
    rename: {uid: login, mail: email}
    roles:
      attribute: role
      groups: {staff: viewer, cloud-admins: admin}
    sign: Both
    idpInitiated: {relayState: grafana}
