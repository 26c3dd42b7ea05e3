# Give AWS metadata.xml of aws-idp as its SAML provider. Users start at login-url in that ConfigMap.
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: aws, namespace: apps}
spec:
  entityID: urn:amazon:webservices
  sources:
    - generate: {assertionConsumerServiceURL: "https://signin.aws.amazon.com/saml"}
  target: {identityProvider: true}
  login:
    allow: {groups: [staff, cloud-admins]}
    attributes: [mail]
    rename: {mail: "https://aws.amazon.com/SAML/Attributes/RoleSessionName"}
    roles:
      attribute: https://aws.amazon.com/SAML/Attributes/Role
      groups:
        staff: "arn:aws:iam::111122223333:role/ReadOnly,arn:aws:iam::111122223333:saml-provider/idp"
        cloud-admins: "arn:aws:iam::111122223333:role/Admin,arn:aws:iam::111122223333:saml-provider/idp"
    constants: {"https://aws.amazon.com/SAML/Attributes/SessionDuration": "3600"}
    nameID: {format: persistent}
    sign: Both
    idpInitiated: {}
