# A plain `kubectl delete -k` would delete the CRDs, and with them every registration. To uninstall:
#   kubectl delete -k manifests -l '!saml-operator.io/keep'
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - base
# Name the image that you built and pushed:
# images:
#   - {name: saml-operator, newName: YOUR-REPOSITORY/saml-operator, newTag: 0.2.0}
