# The image that the Dockerfile builds. The operator runs it, and so do new federations that name no other.
image:
  repository: localhost/hydra
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's own pod. Each federation has spec.imagePullSecrets.
imagePullSecrets: []

# The NFD image of new federations that name no other. Empty means a dated build of the upstream image.
nfdImage: ""

# Watch only this namespace, and get a Role there instead of a ClusterRole. Empty means the whole cluster.
watchNamespace: ""

# How many operator pods to run. One is elected and does the work; the others stand by.
replicas: 1

crd:
  # Install the definition, and the roles that let a namespace's users work with it.
  # Turn off when another release installs them, or a cluster admin applies the folder crds/.
  install: true

# What the operator logs, in the syntax of RUST_LOG: a default level, then levels for single modules.
logLevel: warn,hydra_operator=info

monitoring:
  # These two need the Prometheus Operator's CRDs.
  podMonitor: false
  alerts: false
  # A ConfigMap that Grafana's dashboard sidecar picks up.
  dashboard: false
  # Labels by which your Prometheus selects them.
  labels: {}

# The operator's own resources. If neither this nor a LimitRange sets limits.cpu, the chart sets it to 500m, or to the
# request if that is more.
resources:
  requests: {cpu: 10m, memory: 64Mi}
  limits: {memory: 256Mi}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
