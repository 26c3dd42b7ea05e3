# The chart from your copy of this repository, then a folder with the realm, and one of registrations.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata: {name: saml-operator, namespace: flux-system}
spec:
  interval: 10m
  url: https://git.example.org/platform/saml-operator.git
  ref: {branch: main}
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata: {name: saml-operator, namespace: flux-system}
spec:
  interval: 10m
  releaseName: saml-operator
  targetNamespace: saml-operator
  install: {createNamespace: true}
  chart:
    spec:
      chart: helm/saml-operator
      # Otherwise a commit is ignored until the chart's version changes.
      reconcileStrategy: Revision
      sourceRef: {kind: GitRepository, name: saml-operator}
  values:
    image: {repository: YOUR-REPOSITORY/saml-operator}
---
# One refused manifest stops a whole Kustomization. The realm has its own, so that no team's mistake holds up a block.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: realm, namespace: flux-system}
spec:
  interval: 10m
  retryInterval: 30s
  timeout: 2m
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./realm
  prune: true
  wait: true
  healthCheckExprs:
    - apiVersion: saml-operator.io/v1
      kind: SamlIdentityProvider
      failed: status.conditions.exists(c, c.type == 'Ready' && c.status == 'False')
      current: status.conditions.exists(c, c.type == 'Ready' && c.status == 'True')
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: service-providers, namespace: flux-system}
spec:
  interval: 10m
  # On a first install the CRD is not there yet.
  retryInterval: 30s
  timeout: 2m
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./service-providers
  prune: true
  wait: true
  # By itself Flux reads only Ready, which is about the metadata. These expressions need Flux 2.5 or later.
  healthCheckExprs:
    - apiVersion: saml-operator.io/v1
      kind: SamlServiceProvider
      # With no digest, Keycloak has yet to answer for this login. A failure has one.
      inProgress: >-
        status.conditions.exists(c, c.type == 'LoginReady' && c.reason == 'DeliveryFailed')
        && has(status.delivery) && !has(status.delivery.stillEnabled)
        && (!has(status.delivery.digest) || status.delivery.digest == '')
      # This fails at once, so a rename can fail once. It is retried.
      failed: status.conditions.exists(c, c.type == 'LoginReady' && c.status == 'False')
      current: status.conditions.exists(c, c.type == 'LoginReady' && c.status == 'True')
