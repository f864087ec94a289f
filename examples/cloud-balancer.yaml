# For a cloud's load balancer. These settings are for the AWS Load Balancer Controller.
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
  expose:
    type: LoadBalancer
    loadBalancerClass: service.k8s.aws/nlb
    externalTrafficPolicy: Local
    annotations:
      # Without this the balancer is internal.
      service.beta.kubernetes.io/aws-load-balancer-scheme: internet-facing
    # Annotations that only one Service may have, such as a fixed address or a DNS name, go here.
    sharedAnnotations:
      external-dns.alpha.kubernetes.io/hostname: hydra.example.edu
    # Whoever reaches the balancer can read every file that is not encrypted. List your campuses' networks.
    sourceRanges: [192.0.2.0/24]
