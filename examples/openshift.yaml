# For OpenShift, which gives each project its own range of user ids. The chart needs no setting for it.
apiVersion: hydra.ndn.io/v1alpha1
kind: HydraFederation
metadata:
  name: genomics
spec:
  site: clemson
  pools:
    - name: main
      nodes: 4
      storage: {size: 10Gi}
  # Empty, so that the cluster chooses the user and the fsGroup.
  podSecurityContext: {}
  serviceAccountName: default
  expose: {type: NodePort}
