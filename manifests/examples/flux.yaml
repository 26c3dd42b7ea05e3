# The chart from your copy of this repository, then a folder of registrations. Flux reads their conditions as they are.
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
  # Optional: fail at once for any reason, not only for those that are Stalled. A rename can then fail once, and is retried.
  # healthCheckExprs:
  #   - apiVersion: saml-operator.io/v1
  #     kind: SamlServiceProvider
  #     current: status.conditions.exists(c, c.type == 'Ready' && c.status == 'True')
  #     failed: status.conditions.exists(c, c.type == 'Ready' && c.status == 'False')
