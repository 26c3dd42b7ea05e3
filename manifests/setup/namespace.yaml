# It holds the realms, their Secrets and the ownership record, and Keycloak's clients know the cluster by it.
apiVersion: v1
kind: Namespace
metadata:
  name: saml-operator
  labels:
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
    saml-operator.io/keep: "true"
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
