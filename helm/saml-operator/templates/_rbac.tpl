{{/* A role and its binding. Takes a dict: root, name, rules, subjects, and namespace ("" for the whole cluster). */}}
{{- define "saml-operator.grant" -}}
{{- $kind := empty .namespace | ternary "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- include "saml-operator.metadata" (list .root .name .namespace) | nindent 2 }}
rules:
  {{- .rules | nindent 2 }}
{{- with .subjects }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- include "saml-operator.metadata" (list $.root $.name $.namespace) | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ include "saml-operator.fullname" $.root }}-{{ $.name }}
subjects:
  {{- range . }}
  - {kind: ServiceAccount, name: {{ quote .name }}, namespace: {{ default $.root.Release.Namespace .namespace | quote }}}
  {{- end }}
{{- end }}
{{- end -}}

{{- define "saml-operator.rules.run" -}}
- {apiGroups: [saml-operator.io], resources: [samlserviceproviders], verbs: [get, list, watch]}
- {apiGroups: [saml-operator.io], resources: [samlserviceproviders/status], verbs: [patch]}
- {apiGroups: [""], resources: [configmaps], verbs: [get, list, watch, create, update, delete]}
# It lists and watches only their metadata, but RBAC cannot say so.
- {apiGroups: [""], resources: [secrets], verbs: [get, list, watch]}
- {apiGroups: [""], resources: [events], verbs: [create]}
- {apiGroups: [""], resources: [namespaces], verbs: {{ empty .Values.namespaces | ternary "[get, list, watch]" "[get]" }}}
{{- end -}}

{{- define "saml-operator.rules.home" -}}
- {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
- {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [saml-operator], verbs: [get, update]}
# saml-operator-cache, and the records of owners and realms. Their names are not known beforehand.
- {apiGroups: [""], resources: [configmaps], verbs: [list, watch, create, update]}
- {apiGroups: [saml-operator.io], resources: [samlidentityproviders], verbs: [get, list, watch]}
- {apiGroups: [saml-operator.io], resources: [samlidentityproviders/status], verbs: [patch]}
# Its uid tells this cluster from another with the same manifests.
- {apiGroups: [""], resources: [namespaces], resourceNames: [{{ quote .Release.Namespace }}], verbs: [get]}
# What a SamlIdentityProvider refers to.
- {apiGroups: [""], resources: [configmaps, secrets], verbs: [get]}
{{- end -}}

{{- define "saml-operator.rules.realms" -}}
- {apiGroups: [saml-operator.io], resources: [samlidentityproviders], verbs: [get, list, watch, create, update, patch, delete]}
# For `list`, which reads the ownership record.
- {apiGroups: [""], resources: [configmaps], verbs: [list]}
{{- end -}}

{{- define "saml-operator.rules.blocks" -}}
- {apiGroups: [saml-operator.io], resources: [samlidentityproviders], verbs: [list, watch]}
{{- end -}}

{{- define "saml-operator.rules.sync" -}}
- {apiGroups: [saml-operator.io], resources: [samlserviceproviders, samlidentityproviders], verbs: [list, watch]}
- {apiGroups: [""], resources: [configmaps], verbs: [get, list, watch]}
{{- end -}}

{{- define "saml-operator.rules.serve" -}}
{{ include "saml-operator.rules.sync" . }}
{{- if not .Values.namespaces }}
- {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
- {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
{{- end }}
{{- end -}}

{{- define "saml-operator.rules.invalidate" -}}
- {apiGroups: [""], resources: [configmaps], resourceNames: [saml-operator-cache], verbs: [get, patch]}
{{- end -}}
