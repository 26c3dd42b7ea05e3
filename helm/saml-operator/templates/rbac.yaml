{{- if .Values.rbac.create }}
{{- $run := list (dict "name" (include "saml-operator.account" (list . "run"))) }}
{{- $holders := dict "run" $run "sync" .Values.sync.serviceAccounts }}
{{- if .Values.serve.enabled }}
{{- $_ := set $holders "serve" (list (dict "name" (include "saml-operator.account" (list . "serve")))) }}
{{- end }}
{{- range $namespace := uniq .Values.namespaces | default (list "") }}
{{- range $name, $subjects := $holders }}
{{ include "saml-operator.grant" (dict "root" $ "name" $name "namespace" $namespace "subjects" $subjects "rules" (include (printf "saml-operator.rules.%s" $name) $)) }}
{{- end }}
{{- end }}
{{- /* Nobody holds `invalidate` or `realms` until you bind them. */}}
{{- range $name, $subjects := dict "home" $run "invalidate" list "realms" list }}
{{ include "saml-operator.grant" (dict "root" $ "name" $name "namespace" $.Release.Namespace "subjects" $subjects "rules" (include (printf "saml-operator.rules.%s" $name) $)) }}
{{- end }}
{{- if .Values.namespaces }}
{{- /* serve and sync read the realm's blocks, and their other Roles need not reach this namespace. */}}
{{ include "saml-operator.grant" (dict "root" $ "name" "blocks" "namespace" $.Release.Namespace "subjects" (concat .Values.sync.serviceAccounts (get $holders "serve" | default list)) "rules" (include "saml-operator.rules.blocks" $)) }}
{{- end }}
{{- if and .Values.rbac.aggregate (not .Values.namespaces) }}
{{- range $role, $verbs := dict "view" (list "get" "list" "watch") "edit" (list "create" "update" "patch" "delete" "deletecollection") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "saml-operator.metadata" (list $ $role "") | nindent 2 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  # Never status: readers trust what it vouches for.
  - {apiGroups: [saml-operator.io], resources: [samlserviceproviders], verbs: {{ concat (list "get" "list" "watch") $verbs | uniq | toJson }}}
{{- end }}
{{- end }}
{{- end }}
