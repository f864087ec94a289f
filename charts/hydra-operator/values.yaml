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

# One namespace to serve, with a Role there in place of a ClusterRole. Empty means the whole cluster.
watchNamespace: ""

# One works at a time; the others stand by.
replicas: 1

crd:
  # Install the definition, and the roles that let a namespace's users work with it.
  # Turn off when another release installs them, or a cluster admin applies the folder crds/.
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

# Unless limits.cpu is set here or by a LimitRange, it is 500m or the request, whichever is more.
resources:
  requests: {cpu: 10m, memory: 64Mi}
  limits: {memory: 256Mi}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
