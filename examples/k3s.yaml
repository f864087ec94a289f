# For k3s, whose balancer puts every Service on the hosts' own addresses.
apiVersion: hydra.ndn.io/v1alpha1
kind: HydraFederation
metadata:
  name: genomics
spec:
  site: clemson
  pools:
    - name: main
      nodes: 3
      # These volumes are folders on the hosts' disks. Each node keeps to its size, and leaves 17% of the disk free.
      storage: {size: 10Gi, className: local-path}
  expose:
    type: LoadBalancer
    # Optional. No two Services can have the same port, so the nodes take 6400 to 6405.
    perNode: true
    perNodeFirstPort: 6400
