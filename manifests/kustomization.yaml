# Apply manifests/setup first. It is not listed here, so that deleting this leaves every registration and realm.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - base
# Name the image that you built and pushed:
# images:
#   - {name: saml-operator, newName: YOUR-REPOSITORY/saml-operator, newTag: 0.2.0}
