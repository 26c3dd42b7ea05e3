# For just-in-time provisioning. The NameID becomes the Federation ID.
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: salesforce, namespace: apps}
spec:
  entityID: https://example.my.salesforce.com
  sources:
    - generate: {assertionConsumerServiceURL: "https://example.my.salesforce.com"}
  target: {identityProvider: true}
  login:
    allow: {groups: [staff]}
    attributes: [mail, mailAsLogin, sn]
    rename: {mail: User.Email, mailAsLogin: User.Username, sn: User.LastName}
    constants: {User.ProfileId: Standard User}
    nameFormat: Unspecified
    nameID: {format: persistent}
