# Every field of a first site. "kubectl explain hydrafederation.spec" describes each.
apiVersion: hydra.ndn.io/v1alpha1
kind: HydraFederation
metadata:
  name: archive
spec:
  prefix: /edu/example/hydra
  site: clemson
  copies: 3
  policy:
    minCopies: 2
    heartbeat: 30s
    repairGrace: 10m
    queriesOff: [files]
    httpOff: false
    corsOrigins: ["https://igv.org"]
    announce: [/axolotl]
    openNamespaces: [/scratch]
    expireUnusedAfter: 365d
    keepVersions: 20
    trashFor: 7d
    pins: [/human/genome]
    quotas: {/scratch: 5Ti}
  upkeep: {repairRate: 200 MB, scrubEvery: 14d, scrubRate: 64Mi}
  pools:
    - name: fast
      nodes: 3
      storage: {size: 2Ti, className: ssd}
      favor: {weight: 2, networkCost: 10, reserve: 50Gi, prefer: [/human/genome], refuse: [/scratch]}
      zone: machine-room
      resources:
        requests: {cpu: "2", memory: 2Gi}
        limits: {memory: 4Gi}
      scheduling:
        nodeSelector: {disk: ssd}
        tolerations: [{key: storage, operator: Exists}]
        affinity:
          podAntiAffinity:
            requiredDuringSchedulingIgnoredDuringExecution:
              - topologyKey: kubernetes.io/hostname
                labelSelector: {matchLabels: {hydra.ndn.io/pool: fast}}
        topologySpreadConstraints:
          - topologyKey: rack
            maxSkew: 1
            whenUnsatisfiable: DoNotSchedule
            labelSelector: {matchLabels: {hydra.ndn.io/federation: archive}}
        priorityClassName: storage
      podLabels: {team: genomics}
      podAnnotations: {prometheus.io/scrape: "true"}
    - name: bulk
      nodes: 6
      storage: {size: 20Ti}
  users:
    - {email: alice@example.edu, namespaces: [/axolotl]}
    - {email: ops@example.edu, admin: true}
  sites:
    - name: ucla
  smtp:
    host: smtp.example.edu
    port: 587
    tls: StartTls
    from: hydra@example.edu
    helloName: hydra.example.edu
    username: hydra
    password: {secretName: smtp}
    ca: {secretName: campus-ca}
  anchor: {secretName: our-anchor}
  noc:
    storage: {size: 2Gi, className: ssd}
    resources: {requests: {cpu: 50m, memory: 64Mi}}
    scheduling: {nodeSelector: {disk: ssd}}
  expose:
    type: LoadBalancer
    perNode: true
    perNodeFirstPort: 6400
    udp: true
    webSocket: true
    http: true
    ingress:
      host: data.example.edu
      className: campus
      tls: {secretName: data-tls}
      annotations: {cert-manager.io/cluster-issuer: campus}
    host: hydra.example.edu
    nodePort: 30063
    directNodePort: 30163
    loadBalancerClass: metallb.io/metallb
    externalTrafficPolicy: Local
    ipFamilyPolicy: PreferDualStack
    ipFamilies: [IPv4]
    sourceRanges: [192.0.2.0/24]
    annotations: {metallb.io/address-pool: science}
    sharedAnnotations: {metallb.io/loadBalancerIPs: 192.0.2.10}
  uplinks: ["tcp://ndn.example.edu:6363"]
  uplinkIdentity: {secretName: testbed-key}
  announce: [/human/genome]
  image: registry.example.edu/hydra:0.2.0
  imagePullPolicy: IfNotPresent
  imagePullSecrets: [{name: registry}]
  serviceAccountName: default
  podSecurityContext: {runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000}
  forwarder: NFD
  sidecar:
    image: registry.example.edu/nfd:24.07
    resources: {limits: {memory: 1Gi}}
  dataPath: Direct
  replaceAfter: 2h
  deletionPolicy: Retain
  paused: false
  hold: []
  logLevel: Info
