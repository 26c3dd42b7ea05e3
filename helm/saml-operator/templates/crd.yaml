{{- if .Values.crds.enabled }}
{{- range list "files/crd.yaml" "files/crd-identity-provider.yaml" }}
{{- $crd := $.Files.Get . | fromYaml }}
{{- $_ := set $crd.metadata "labels" (include "saml-operator.labels" $ | fromYaml) }}
{{- if $.Values.crds.keep }}
{{- $_ := set $crd.metadata.labels "saml-operator.io/keep" "true" }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-options" "Prune=false,Delete=false" "kustomize.toolkit.fluxcd.io/prune" "disabled") }}
{{- end }}
---
{{ toYaml $crd }}
{{- end }}
{{- end }}
