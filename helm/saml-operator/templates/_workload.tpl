{{/*
A ServiceAccount, a Deployment and a PodDisruptionBudget.
Takes a dict: root, component, values, and what is the component's own: args, ports, volumes, volumeMounts, annotations,
and optionally shutdownDelay.
*/}}
{{- define "saml-operator.workload" -}}
{{- $root := .root -}}
{{- $values := .values -}}
{{- $me := list $root .component -}}
{{- $args := concat (list .component (printf "--operator-namespace=%s" $root.Release.Namespace) "--metrics-address=:9090") .args -}}
{{- range $root.Values.namespaces }}{{ $args = append $args (printf "--namespace=%s" .) }}{{ end -}}
{{- range $root.Values.policy.trustedNamespaces }}{{ $args = append $args (printf "--trusted-namespace=%s" .) }}{{ end -}}
{{- $args = concat $args (list (printf "--log-format=%s" $root.Values.log.format) (printf "--log-level=%s" $root.Values.log.level)) -}}
{{- if $values.serviceAccount.create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "saml-operator.account" $me | quote }}
  namespace: {{ $root.Release.Namespace | quote }}
  labels:
    {{- include "saml-operator.labels" $root | nindent 4 }}
  {{- with $values.serviceAccount.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "saml-operator.metadata" $me | nindent 2 }}
spec:
  replicas: {{ $values.replicas }}
  selector:
    matchLabels:
      {{- include "saml-operator.selector" $me | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "saml-operator.selector" $me | fromYaml) $values.podLabels $root.Values.commonLabels | toYaml | nindent 8 }}
      {{- with merge (dict) .annotations $values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "saml-operator.account" $me | quote }}
      # Their variables would begin with SAML_OPERATOR_, as flags' do.
      enableServiceLinks: false
      {{- with .shutdownDelay }}
      terminationGracePeriodSeconds: {{ add . 30 }}
      {{- end }}
      securityContext:
        {{- toYaml $root.Values.podSecurityContext | nindent 8 }}
      containers:
        - name: {{ .component }}
          {{- with $root.Values.image }}
          image: {{ empty .digest | ternary (printf "%s:%s" .repository (default $root.Chart.AppVersion .tag)) (printf "%s@%s" .repository .digest) | quote }}
          imagePullPolicy: {{ .pullPolicy }}
          {{- end }}
          args:
            {{- concat $args $values.extraArgs | toYaml | nindent 12 }}
          ports:
            {{- append .ports (dict "name" "metrics" "containerPort" 9090) | toYaml | nindent 12 }}
          startupProbe:
            exec:
              command:
                - python3
                - -ISc
                - |
                  {{- $root.Files.Get "files/await_start.py" | trim | nindent 18 }}
            periodSeconds: 1
            timeoutSeconds: 140
            failureThreshold: 1
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          {{- with .shutdownDelay }}
          lifecycle:
            preStop:
              {{- /* The kubelet's own `sleep` needs Kubernetes 1.30. */}}
              exec: {command: [sleep, {{ quote . }}]}
          {{- end }}
          securityContext:
            {{- toYaml $root.Values.securityContext | nindent 12 }}
          {{- range $field, $value := dict "resources" $values.resources "env" $values.env "envFrom" $values.envFrom "volumeMounts" (concat .volumeMounts $values.volumeMounts) }}
          {{- with $value }}
          {{- dict $field . | toYaml | nindent 10 }}
          {{- end }}
          {{- end }}
      {{- $apart := dict "weight" 100 "podAffinityTerm" (dict "topologyKey" "kubernetes.io/hostname" "labelSelector" (dict "matchLabels" (include "saml-operator.selector" $me | fromYaml))) }}
      {{- $affinity := default (dict "podAntiAffinity" (dict "preferredDuringSchedulingIgnoredDuringExecution" (list $apart))) $values.affinity }}
      {{- $rest := dict "affinity" $affinity "imagePullSecrets" $root.Values.imagePullSecrets "volumes" (concat .volumes $values.volumes) }}
      {{- range $field, $value := merge $rest (pick $values "nodeSelector" "tolerations" "topologySpreadConstraints" "priorityClassName") }}
      {{- with $value }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
{{- if and $values.podDisruptionBudget.enabled (gt (int $values.replicas) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "saml-operator.metadata" $me | nindent 2 }}
spec:
  maxUnavailable: {{ $values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels:
      {{- include "saml-operator.selector" $me | nindent 6 }}
{{- end }}
{{- end -}}
