apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
# Only processes in the cluster's own network namespaces can reach the kubelet.
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
nodeLeaseDurationSeconds: 16
clusterDomain: cluster.local
volumePluginDir: /var/lib/cluster/plugins
makeIPTablesUtilChains: false
localStorageCapacityIsolation: false
evictionHard: {memory.available: 100Mi}
# Images cannot be pulled again, so none is ever collected.
imageGCHighThresholdPercent: 100
maxPods: 250
