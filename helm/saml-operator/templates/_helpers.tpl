{{- define "saml-operator.name" -}}
{{- default .Chart.Name .Values.nameOverride | trunc 63 | trimSuffix "-" -}}
{{- end -}}

{{/* Short enough for the longest suffix that a Service or a role gets. */}}
{{- define "saml-operator.fullname" -}}
{{- $name := include "saml-operator.name" . -}}
{{- $derived := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) -}}
{{- default $derived .Values.fullnameOverride | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "saml-operator.labels" -}}
app.kubernetes.io/name: {{ include "saml-operator.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" | quote }}
{{- with .Values.commonLabels }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/* Takes (list $ suffix), and optionally another namespace, or "" for none. */}}
{{- define "saml-operator.metadata" -}}
{{- $root := index . 0 -}}
{{- $namespace := gt (len .) 2 | ternary (last .) $root.Release.Namespace -}}
name: {{ include "saml-operator.fullname" $root }}-{{ index . 1 }}
{{- with $namespace }}
namespace: {{ quote . }}
{{- end }}
labels:
  {{- include "saml-operator.labels" $root | nindent 2 }}
{{- end -}}

{{/* These take (list $ component), where the component is run or serve. */}}
{{- define "saml-operator.selector" -}}
app.kubernetes.io/name: {{ include "saml-operator.name" (first .) | quote }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "saml-operator.account" -}}
{{- $values := eq (last .) "run" | ternary (first .).Values.operator (first .).Values.serve -}}
{{- default (printf "%s-%s" (include "saml-operator.fullname" (first .)) (last .)) $values.serviceAccount.name -}}
{{- end -}}
