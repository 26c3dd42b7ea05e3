# In the SSO & SAML settings, map the UID to username, and email, groups and quota to their namesakes.
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: nextcloud, namespace: apps}
spec:
  entityID: https://cloud.example.org/apps/user_saml/saml/metadata
  sources:
    - generate: {assertionConsumerServiceURL: "https://cloud.example.org/apps/user_saml/saml/acs"}
  target: {identityProvider: true}
  login:
    allow: {groups: [staff]}
    attributes: [uid, mail]
    rename: {uid: username, mail: email}
    roles:
      attribute: groups
      groups: {staff: staff, cloud-admins: admin}
    constants: {quota: 10 GB}
    sign: Both
