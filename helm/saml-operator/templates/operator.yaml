{{- $policy := .Values.policy -}}
{{- /* Even one replica takes the Lease: during a rollout there are two. */ -}}
{{- $args := list "--leader-elect" "--cache-dir=/var/cache/saml-operator" (printf "--cache-size=%s" .Values.operator.cache.size) -}}
{{- range $name, $value := omit $policy "trustedNamespaces" "trustedSigners" "allowNetworks" "denyNetworks" "variables" -}}
  {{- if and $value (kindIs "bool" $value) }}{{ $args = append $args (printf "--%s" (kebabcase $name)) }}
  {{- else if $value }}{{ $args = append $args (printf "--%s=%v" (kebabcase $name) (kindIs "string" $value | ternary $value (int64 $value))) }}
  {{- end -}}
{{- end -}}
{{- range $policy.allowNetworks }}{{ $args = append $args (printf "--allow-network=%s" .) }}{{ end -}}
{{- range $policy.denyNetworks }}{{ $args = append $args (printf "--deny-network=%s" .) }}{{ end -}}
{{- /* The kubelet expands $(NAME) in arguments. */ -}}
{{- range $name, $value := $policy.variables }}{{ $args = append $args (printf "--variable=%s=%v" $name $value | replace "$(" "$$(") }}{{ end -}}
{{- $volumes := list (dict "name" "cache" "emptyDir" (dict "sizeLimit" .Values.operator.cache.volumeSizeLimit)) -}}
{{- $mounts := list (dict "name" "cache" "mountPath" "/var/cache/saml-operator") -}}
{{- $annotations := dict -}}
{{- with $policy.trustedSigners }}
{{- $args = append $args "--trusted-signer=/etc/saml-operator/signers/signers.pem" -}}
{{- $volumes = append $volumes (dict "name" "signers" "configMap" (dict "name" (printf "%s-signers" (include "saml-operator.fullname" $)))) -}}
{{- $mounts = append $mounts (dict "name" "signers" "mountPath" "/etc/saml-operator/signers" "readOnly" true) -}}
{{- $annotations = dict "checksum/signers" (toJson . | sha256sum) }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "saml-operator.metadata" (list $ "signers") | nindent 2 }}
data:
  signers.pem: {{ join "\n" . | toJson }}
{{- end }}
---
{{ include "saml-operator.workload" (dict "root" . "component" "run" "values" .Values.operator "args" $args "ports" list "volumes" $volumes "volumeMounts" $mounts "annotations" $annotations) }}
---
# A change to this one's annotations refetches every registration.
apiVersion: v1
kind: ConfigMap
metadata:
  name: saml-operator-cache
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "saml-operator.labels" . | nindent 4 }}
