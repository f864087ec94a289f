# The first site of a federation: four nodes and the NOC.
apiVersion: hydra.ndn.io/v1alpha1
kind: HydraFederation
metadata:
  name: genomics
spec:
  prefix: /hydra
  site: clemson
  copies: 3
  pools:
    - name: main
      nodes: 4
      storage: {size: 10Gi}
  # On a cluster without load balancers use NodePort, or ClusterIP and kubectl port-forward.
  expose: {type: LoadBalancer}
  policy:
    # For this long, "hydra undelete" brings back what was deleted.
    trashFor: 7d
  users:
    - {email: alice@example.edu, namespaces: [/axolotl]}
