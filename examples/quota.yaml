# For a shared cluster on which you have only a namespace, with a quota and a rule that limits stay close to requests.
# Once a cluster admin has run "kubectl apply -f crds/", install the operator yourself:
#   helm install hydra charts/hydra-operator --namespace lab --set image.repository=registry.example.edu/hydra \
#     --set watchNamespace=lab,crd.install=false \
#     --set resources.requests.cpu=100m,resources.limits.cpu=100m,resources.requests.memory=256Mi
# With the operator, this takes 1.4 CPUs, 2.6Gi of memory and 31Gi of storage.
apiVersion: hydra.ndn.io/v1alpha1
kind: HydraFederation
metadata:
  name: genomics
spec:
  site: clemson
  pools:
    - name: main
      nodes: 3
      storage: {size: 10Gi}
      resources:
        requests: {cpu: 300m, memory: 512Mi}
        limits: {cpu: 300m, memory: 512Mi}
  sidecar:
    resources:
      requests: {cpu: 100m, memory: 256Mi}
      limits: {cpu: 100m, memory: 256Mi}
  noc:
    resources:
      requests: {cpu: 100m, memory: 64Mi}
      limits: {cpu: 100m, memory: 64Mi}
  # Such clusters seldom allow load balancers or node ports. Use kubectl port-forward, or add an Ingress.
  expose: {type: ClusterIP}
