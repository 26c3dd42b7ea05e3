# Slack leaves it to the identity provider to keep people out.
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: slack, namespace: apps}
spec:
  entityID: https://slack.com
  sources:
    - generate: {assertionConsumerServiceURL: "https://example.slack.com/sso/saml"}
  target: {identityProvider: true}
  login:
    allow: {groups: [staff]}
    attributes: [mail, uid, givenName, sn]
    rename: {mail: User.Email, uid: User.Username, givenName: first_name, sn: last_name}
    nameFormat: Unspecified
    nameID: {format: persistent}
    sign: Both
