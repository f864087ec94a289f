# The image that the Dockerfile builds. The operator runs it, and so do new federations that name no other.
image:
  repository: localhost/hydra
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's own pod. Each federation has spec.imagePullSecrets.
imagePullSecrets: []

# The NFD image of new federations that name no other. Empty means the upstream image.
nfdImage: ""

# One namespace to serve, with a Role there in place of a ClusterRole. Empty means the whole cluster.
watchNamespace: ""

# One works at a time; the others stand by.
replicas: 1

crd:
  # Turn off when another release, or a cluster admin, installs crds/hydrafederations.yaml.
  install: true

# A tracing filter.
logLevel: warn,hydra_operator=info

monitoring:
  # These two need the Prometheus Operator's CRDs.
  podMonitor: false
  alerts: false
  # A ConfigMap that Grafana's dashboard sidecar picks up.
  dashboard: false
  # Labels by which your Prometheus selects them.
  labels: {}

resources:
  requests: {cpu: 10m, memory: 64Mi}
  limits: {memory: 256Mi}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
