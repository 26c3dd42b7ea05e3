{{- if .Values.serve.enabled }}
{{- $serve := .Values.serve -}}
{{- $args := list "--address=:8080" (printf "--realm=%s" $serve.realm) (printf "--cache-duration=%s" $serve.cacheDuration) (printf "--reply-validity=%s" $serve.replyValidity) -}}
{{- with $serve.selector }}{{ $args = append $args (printf "--selector=%s" .) }}{{ end -}}
{{- $volumes := list -}}
{{- $mounts := list -}}
{{- range $purpose := list "signing" "tls" -}}
  {{- with (get $serve $purpose).secretName -}}
    {{- $path := printf "/etc/saml-operator/%s" $purpose -}}
    {{- $args = concat $args (list (printf "--%s-key=%s/tls.key" $purpose $path) (printf "--%s-cert=%s/tls.crt" $purpose $path)) -}}
    {{- $volumes = append $volumes (dict "name" $purpose "secret" (dict "secretName" .)) -}}
    {{- $mounts = append $mounts (dict "name" $purpose "mountPath" $path "readOnly" true) -}}
  {{- end -}}
{{- end }}
{{ include "saml-operator.workload" (dict "root" . "component" "serve" "values" $serve "shutdownDelay" (int $serve.shutdownDelaySeconds) "args" $args "ports" (list (dict "name" "mdq" "containerPort" 8080)) "volumes" $volumes "volumeMounts" $mounts "annotations" dict) }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "saml-operator.metadata" (list . "serve") | nindent 2 }}
  {{- with $serve.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $serve.service.type }}
  selector:
    {{- include "saml-operator.selector" (list . "serve") | nindent 4 }}
  ports:
    - name: {{ empty $serve.tls.secretName | ternary "http" "https" }}
      port: {{ $serve.service.port | default (empty $serve.tls.secretName | ternary 80 443) }}
      targetPort: mdq
{{- end }}
