image:
  # In a checkout this names no published image: build and push your own (docs/install.md).
  repository: saml-operator
  # Default: the chart's appVersion.
  tag: ""
  # Used in place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
nameOverride: ""
fullnameOverride: ""
commonLabels: {}

crds:
  enabled: true
  # Deleting the CRDs would delete every registration, so Helm, Argo CD and Flux are told to leave them.
  keep: true

# Empty: the whole cluster. Otherwise only these namespaces, and nothing cluster-scoped is made but the CRD.
namespaces: []

rbac:
  create: true
  # Let the built-in view, edit and admin roles cover registrations, though never their status. Cluster-wide only.
  aggregate: true

# Each is the flag of the same name: see docs/commands.md.
policy:
  trustedNamespaces: []
  # PEM texts.
  trustedSigners: []
  requireSignature: false
  allowNetworks: []
  denyNetworks: []
  # Mount these with operator.volumes and operator.volumeMounts.
  fileRoot: ""
  scriptRoot: ""
  # The operator's cloud identity: for trusted namespaces, or for every tenant. Prefer the first.
  allowTrustedAmbientCredentials: false
  allowAmbientCredentials: false
  variables: {}
  defaultRefreshInterval: 1h
  minRefreshInterval: 30s
  maxRefreshInterval: 24h
  fetchTimeout: 60s
  maxDocumentSize: 256MB
  maxEntitySize: 999kB
  maxEntities: 200000
  maxOwnedEntities: 20000
  maxDepth: 64

log:
  format: json
  level: info

podSecurityContext:
  runAsNonRoot: true
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

operator:
  # One works and the others stand by.
  replicas: 2
  cache:
    size: 512MB
    # Also holds the downloads that are under way.
    volumeSizeLimit: 2Gi
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 512Mi}
  serviceAccount:
    create: true
    # Default: <release>-run.
    name: ""
    annotations: {}
  podDisruptionBudget:
    # Made only with more than one replica.
    enabled: true
    maxUnavailable: 1
  podLabels: {}
  podAnnotations: {}
  extraArgs: []
  env: []
  envFrom: []
  volumes: []
  volumeMounts: []
  nodeSelector: {}
  tolerations: []
  # Default: replicas prefer different nodes.
  affinity: {}
  topologySpreadConstraints: []
  priorityClassName: ""

serve:
  enabled: true
  replicas: 2
  realm: default
  selector: ""
  cacheDuration: 1m
  replyValidity: 7d
  # How long a pod that is told to stop goes on answering, while the Service stops sending to it.
  shutdownDelaySeconds: 5
  # Secrets with tls.key and tls.crt, as cert-manager makes them.
  signing:
    secretName: ""
  tls:
    secretName: ""
  service:
    type: ClusterIP
    # 0: 80, or 443 with TLS.
    port: 0
    annotations: {}
  resources:
    requests: {cpu: 50m, memory: 320Mi}
    limits: {memory: 640Mi}
  serviceAccount:
    create: true
    # Default: <release>-serve.
    name: ""
    annotations: {}
  podDisruptionBudget:
    # Made only with more than one replica.
    enabled: true
    maxUnavailable: 1
  podLabels: {}
  podAnnotations: {}
  extraArgs: []
  env: []
  envFrom: []
  volumes: []
  volumeMounts: []
  nodeSelector: {}
  tolerations: []
  # Default: replicas prefer different nodes.
  affinity: {}
  topologySpreadConstraints: []
  priorityClassName: ""

sync:
  # The service accounts of IdP pods that run the sidecar, each as {name, namespace}.
  serviceAccounts: []

metrics:
  serviceMonitor:
    enabled: false
    interval: 60s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels: {}

networkPolicy:
  enabled: false
  # NetworkPolicy peers that may reach MDQ, and the metrics. Empty: anyone.
  serveFrom: []
  metricsFrom: []
  # Egress rules for the operator. Empty: not restricted. They must allow DNS and the API server.
  operatorEgress: []

# More objects, as maps or as text. Each is rendered as a template.
extraObjects: []
