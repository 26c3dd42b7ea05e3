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
