# A site that joins. The first site lists it under spec.sites and sends it the invitation.
apiVersion: hydra.ndn.io/v1alpha1
kind: HydraFederation
metadata:
  name: genomics
spec:
  prefix: /hydra
  site: ucla
  join: {secretName: invitation}
  pools:
    - name: main
      nodes: 2
      storage: {size: 10Gi}
  expose: {type: LoadBalancer}
