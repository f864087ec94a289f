# Each kind of configuration file of the release: with the fewest fields, with every field, and with each other word
# that a field takes. They are read and never run, so nothing dials or binds these addresses.
client.yaml with the fewest fields: {prefix: /hydra, anchor: anchor.cert}
client.yaml with every field:
  prefix: /hydra
  anchor: anchor.cert
  faces: ["tcp://a.example", "tcp4://a.example:1", "tcp6://[::1]:2", "udp://a.example:3", "unix:///run/a.sock"]
  identity: identity
  dataPath: Forwarder
  routablePrefix: /edu/laptop
client.yaml with direct: {prefix: /hydra, anchor: a, dataPath: direct}
client.yaml with forwarder: {prefix: /hydra, anchor: a, dataPath: forwarder}

forwarder.yaml with the fewest fields: {unix: nfd.sock}
forwarder.yaml with every field: {unix: nfd.sock, tcp: ["127.0.0.1:6363"], cachePackets: 7, log: {format: json, level: error}}
forwarder.yaml with info: {tcp: ["127.0.0.1:6363"], log: {format: plain, level: info}}
forwarder.yaml with trace: {tcp: ["127.0.0.1:6363"], log: {level: trace}}

live.yaml with the fewest fields: {}
live.yaml with every field:
  drain: true
  external: {forwarder: "tcp://a.example:1", direct: "tcp://a.example:2"}
  capacity: 500 GB
  upkeep: {repairRate: 64Ki, scrubEvery: 1h 30m, scrubRate: 1 GiB, keepAbandoned: 365d, compactLogsAfter: 9}

noc.yaml with the fewest fields: {prefix: /hydra, dir: ., listen: {face: "127.0.0.1:6365"}}
noc.yaml with the fewest fields for mail:
  {prefix: /hydra, dir: ., listen: {face: "127.0.0.1:6365"}, smtp: {host: mail.example, from: noc@example.edu}}
noc.yaml with StartTls:
  {prefix: /hydra, dir: ., listen: {face: "127.0.0.1:6365"}, smtp: {host: a, from: a@example.edu, tls: StartTls}}
noc.yaml with every field:
  prefix: /hydra
  dir: state
  anchor: first
  listen: {face: "0.0.0.0:6365", http: "127.0.0.1:8080"}
  faces: ["tcp://a.example:1"]
  discovery: true
  declared: policy.yaml
  certificates: {node: 5s, user: 3650d}
  smtp: {host: mail.example, port: 25, tls: Implicit, username: noc, passwordFile: password, from: noc@example.edu, caFile: ca.pem}
  log: {format: json, level: warn}

node.yaml with the fewest fields: {name: a.site, dir: data, prefix: /hydra, join: invitation}
node.yaml with an anchor: {name: a.site, dir: data, prefix: /hydra, anchor: anchor.cert, dataPath: Direct, favor: {weight: 0}}
node.yaml with every field:
  name: a.site
  dir: data
  prefix: /hydra
  anchor: anchor.cert
  join: invitation
  forwarder: unix:///run/a.sock
  peers: ["tcp://b.example:1"]
  noc: tcp://noc.example:2
  uplinks: ["tcp://router.example"]
  discovery: false
  announce: [/lab]
  listen: {direct: "127.0.0.1:6364", http: "127.0.0.1:8080"}
  advertise: {forwarder: "tcp://a.example:3", direct: "tcp://a.example:4"}
  dataPath: Forwarder
  location: {zone: east, host: rack1}
  favor: {weight: 2.5, networkCost: 100, reserve: 50Gi, capacity: 4096, prefer: [/lab], refuse: [/other]}
  upkeep: {repairRate: 500G, scrubEvery: 7d, scrubRate: 64Ki, keepAbandoned: 200ms, compactLogsAfter: 9}
  follow: live.yaml
  log: {format: json, level: debug}

policy.yaml with the fewest fields: {users: [{email: alice@example.edu}]}
policy.yaml with every field:
  copies: 4
  minCopies: 3
  heartbeat: 10s
  repairGrace: 5m
  expireUnusedAfter: 30d
  keepVersions: 5
  pins: [/lab/kept]
  quotas: {/lab: 2Ti}
  queriesOff: [files, nodes, prefix, file]
  httpOff: true
  announce: [/lab]
  openNamespaces: [/open]
  faces: ["tcp://a.example:1"]
  sites: [{name: site, tokenSha256: abababababababababababababababababababababababababababababababab}]
  users: [{email: alice@example.edu, namespaces: [/lab], admin: true}]
  drain: [a.site]
  removeNodes: [b.site]
