# Every value of the release's chart, with a setting that is not its default.
affinity: {podAntiAffinity: {requiredDuringSchedulingIgnoredDuringExecution: [{topologyKey: rack}]}}
crd.install: false
image.pullPolicy: Always
image.repository: registry.example/hydra
image.tag: pinned
imagePullSecrets: [{name: pull}]
logLevel: debug
monitoring.alerts: true
monitoring.dashboard: true
monitoring.podMonitor: true
monitoring.labels: {release: prometheus}
nfdImage: registry.example/nfd:pinned
nodeSelector: {disk: ssd}
podAnnotations: {team: storage}
priorityClassName: high
replicas: 2
resources: {limits: {memory: 1Gi}}
tolerations: [{key: storage, operator: Exists}]
watchNamespace: lab
