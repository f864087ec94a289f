package main

import (
	"context"
	"fmt"

	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/client-go/kubernetes"
	listers "k8s.io/client-go/listers/core/v1"
)

// balancer hands each LoadBalancer Service an address. kube-proxy does the forwarding.
type balancer struct {
	client   kubernetes.Interface
	services listers.ServiceLister
	given    int
}

func (b *balancer) step(ctx context.Context) error {
	services, _ := b.services.List(labels.Everything())
	for _, service := range services {
		if service.Spec.Type != core.ServiceTypeLoadBalancer || len(service.Status.LoadBalancer.Ingress) > 0 {
			continue
		}
		b.given++
		service = service.DeepCopy()
		service.Status.LoadBalancer.Ingress = []core.LoadBalancerIngress{{IP: fmt.Sprintf("10.97.%d.%d", b.given/250, b.given%250+1)}}
		if _, err := b.client.CoreV1().Services(service.Namespace).UpdateStatus(ctx, service, meta.UpdateOptions{}); err != nil {
			return err
		}
	}
	return nil
}
