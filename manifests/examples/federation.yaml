# The Research and Scholarship SPs of a federation. In the operator's namespace their entity categories are kept.
# First: kubectl -n saml-operator create configmap signers --from-file=federation.pem
apiVersion: saml-operator.io/v1
kind: SamlServiceProvider
metadata: {name: federation, namespace: saml-operator}
spec:
  entityIDPattern: .+
  filter:
    include:
      entityAttributes:
        http://macedir.org/entity-category: [http://refeds.org/category/research-and-scholarship]
  sources:
    - url: https://federation.example.org/aggregate.xml
      mirrors: [https://mirror.example.org/aggregate.xml]
      timeout: 5m
      verify:
        maxValidity: 28d
        certificates:
          - configMapKeyRef: {name: signers, key: federation.pem}
  # It needs a SamlIdentityProvider that lists these, as university/ has. Without a login, Keycloak sends no attribute.
  login:
    attributes: [eduPersonPrincipalName, eduPersonScopedAffiliation, schacHomeOrganization, mail, givenName, sn]
