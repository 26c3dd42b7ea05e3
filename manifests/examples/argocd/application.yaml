apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: service-providers, namespace: argocd}
spec:
  project: default
  source:
    repoURL: https://git.example.org/platform/identity.git
    path: service-providers
    targetRevision: main
  destination: {server: https://kubernetes.default.svc, namespace: apps}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
---
# One refused manifest can stop a whole sync. The realm has its own, so that no team's mistake holds up a block.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: realm, namespace: argocd}
spec:
  project: default
  source:
    repoURL: https://git.example.org/platform/identity.git
    path: realm
    targetRevision: main
  destination: {server: https://kubernetes.default.svc, namespace: saml-operator}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
