# What holds your data. Deleting the CRDs deletes every registration, and deleting the namespace deletes every realm.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - crds.yaml
