# A university's eduPerson attributes on Keycloak. ../federation.yaml releases them.
# First make each client scope, once: kcadm.sh create client-scopes -r campus -f affiliation.json
apiVersion: saml-operator.io/v1
kind: SamlIdentityProvider
metadata: {name: default, namespace: saml-operator}
spec:
  product: Keycloak
  keycloak:
    url: https://login.example.org
    realm: campus
    secretRef: {name: keycloak}
  attributes:
    - {name: mail, selfService: true}
    - {name: givenName, selfService: true}
    - {name: sn, selfService: true}
    # An attribute of the user, such as alice@example.org. In the user profile, let only administrators edit it.
    - {name: eduPersonPrincipalName}
    # Give each group its values in the attribute "affiliation". A user is sent those of all their groups.
    - {name: eduPersonScopedAffiliation, keycloakScope: affiliation, selfService: true}
    - {name: schacHomeOrganization, uri: "urn:oid:1.3.6.1.4.1.25178.1.2.9", keycloakScope: home-organization}
