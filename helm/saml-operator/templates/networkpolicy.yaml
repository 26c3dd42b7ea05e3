{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- range $component := .Values.serve.enabled | ternary (list "run" "serve") (list "run") }}
{{- $egress := eq $component "run" | ternary $policy.operatorEgress list }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "saml-operator.metadata" (list $ $component) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "saml-operator.selector" (list $ $component) | nindent 6 }}
  policyTypes: [Ingress{{ if $egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: metrics}]
      {{- with $policy.metricsFrom }}
      from: {{ toJson . }}
      {{- end }}
    {{- if eq $component "serve" }}
    - ports: [{port: mdq}]
      {{- with $policy.serveFrom }}
      from: {{ toJson . }}
      {{- end }}
    {{- end }}
  {{- with $egress }}
  egress: {{ toJson . }}
  {{- end }}
{{- end }}
{{- end }}
