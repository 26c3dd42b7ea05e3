# In gitlab.rb: groups_attribute: groups, and admin_groups: [admins].
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: gitlab, namespace: apps}
spec:
  entityID: https://gitlab.example.org
  sources:
    - generate: {assertionConsumerServiceURL: "https://gitlab.example.org/users/auth/saml/callback"}
  target: {identityProvider: true}
  login:
    allow: {groups: [staff]}
    attributes: [mail, givenName, sn]
    rename: {mail: email, givenName: first_name, sn: last_name}
    roles:
      attribute: groups
      groups: {staff: developers, cloud-admins: admins}
    nameID: {format: persistent}
