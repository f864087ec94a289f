package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
	informers "k8s.io/client-go/informers/core/v1"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/kubernetes/scheme"
	typed "k8s.io/client-go/kubernetes/typed/core/v1"
	listers "k8s.io/client-go/listers/core/v1"
	"k8s.io/client-go/tools/record"
)

const (
	// The name of the storage provisioner. It is also the only loadBalancerClass that the balancer serves, besides
	// Services that name no class.
	ownName = "hydra.ndn.io/throwaway"
	// In a namespace that has this label set to "k3s", Services get ports on the hosts instead of addresses of their
	// own.
	modeLabel = "hydra.ndn.io/test-balancer"
	// A Service with this annotation asks for one fixed address.
	addressAnnotation = "hydra.ndn.io/test-address"
)

var pools = map[core.IPFamily]netip.Prefix{
	core.IPv4Protocol: netip.MustParsePrefix("10.97.0.0/16"),
	core.IPv6Protocol: netip.MustParsePrefix("fd00:97::/112"),
}

// balancer writes the addresses of LoadBalancer Services into their status.
type balancer struct {
	client     kubernetes.Interface
	events     record.EventRecorder
	services   listers.ServiceLister
	nodes      listers.NodeLister
	namespaces listers.NamespaceLister
	// Each Service has a number, which forms the last two bytes of its addresses. No number is used twice.
	numbers map[types.UID]int
}

func newBalancer(client kubernetes.Interface, cache informers.Interface) *balancer {
	events := record.NewBroadcaster()
	events.StartRecordingToSink(&typed.EventSinkImpl{Interface: client.CoreV1().Events("")})
	return &balancer{client, events.NewRecorder(scheme.Scheme, core.EventSource{Component: "balancer"}),
		cache.Services().Lister(), cache.Nodes().Lister(), cache.Namespaces().Lister(), map[types.UID]int{}}
}

func isServed(service *core.Service) bool {
	class := service.Spec.LoadBalancerClass
	return service.Spec.Type == core.ServiceTypeLoadBalancer && (class == nil || *class == ownName)
}

func (b *balancer) step(ctx context.Context) (err error) {
	services, _ := b.services.List(labels.Everything())
	services = slices.DeleteFunc(services, func(service *core.Service) bool { return !isServed(service) })
	for _, service := range services {
		if b.numbers[service.UID] == 0 {
			b.numbers[service.UID] = len(b.numbers) + 1
		}
	}
	// When two Services want the same address or port, the one that was seen first gets it.
	slices.SortFunc(services, func(one, other *core.Service) int { return b.numbers[one.UID] - b.numbers[other.UID] })
	taken := map[string]bool{}
	for _, service := range services {
		addresses := b.addresses(service, taken)
		if slices.Equal(addresses, ingress(service)) {
			continue
		}
		service = service.DeepCopy()
		service.Status.LoadBalancer.Ingress = nil
		for _, address := range addresses {
			service.Status.LoadBalancer.Ingress = append(service.Status.LoadBalancer.Ingress, core.LoadBalancerIngress{IP: address})
		}
		_, failure := b.client.CoreV1().Services(service.Namespace).UpdateStatus(ctx, service, meta.UpdateOptions{})
		err = errors.Join(err, failure)
	}
	return err
}

// addresses returns the addresses that a Service should have now. It records in taken the ports or the address that
// the Service uses.
func (b *balancer) addresses(service *core.Service, taken map[string]bool) (addresses []string) {
	if namespace, err := b.namespaces.Get(service.Namespace); err == nil && namespace.Labels[modeLabel] == "k3s" {
		return b.hostAddresses(service, taken)
	}
	if fixed := service.Annotations[addressAnnotation]; fixed != "" {
		if taken[fixed] {
			b.events.Eventf(service, core.EventTypeWarning, "AllocationFailed", "the address %s is in use by another Service", fixed)
			return nil
		}
		taken[fixed] = true
		return []string{fixed}
	}
	for _, family := range service.Spec.IPFamilies {
		bytes, number := pools[family].Addr().AsSlice(), b.numbers[service.UID]
		bytes[len(bytes)-2], bytes[len(bytes)-1] = byte(number>>8), byte(number)
		address, _ := netip.AddrFromSlice(bytes)
		addresses = append(addresses, address.String())
	}
	return addresses
}

// hostAddresses imitates the balancer of k3s. A Service takes its ports on every ready host, where kube-proxy serves
// them. A Service that needs a port that is already taken gets no address, and no event says why.
func (b *balancer) hostAddresses(service *core.Service, taken map[string]bool) (addresses []string) {
	key := func(port core.ServicePort) string { return fmt.Sprint(port.Protocol, port.Port) }
	if slices.ContainsFunc(service.Spec.Ports, func(port core.ServicePort) bool { return taken[key(port)] }) {
		return nil
	}
	for _, port := range service.Spec.Ports {
		taken[key(port)] = true
	}
	nodes, _ := b.nodes.List(labels.Everything())
	for _, node := range nodes {
		isReady := slices.ContainsFunc(node.Status.Conditions, func(condition core.NodeCondition) bool {
			return condition.Type == core.NodeReady && condition.Status == core.ConditionTrue
		})
		for _, family := range service.Spec.IPFamilies {
			if address := hostAddress(node, family); isReady && address != "" {
				addresses = append(addresses, address)
			}
		}
	}
	slices.Sort(addresses)
	return addresses
}

func ingress(service *core.Service) (addresses []string) {
	for _, each := range service.Status.LoadBalancer.Ingress {
		addresses = append(addresses, each.IP)
	}
	return addresses
}

func hostAddress(node *core.Node, family core.IPFamily) string {
	for _, each := range node.Status.Addresses {
		if each.Type == core.NodeInternalIP && familyOf(each.Address) == family {
			return each.Address
		}
	}
	return ""
}

// familyOf returns the IP family of an address or a range.
func familyOf(address string) core.IPFamily {
	if strings.Contains(address, ":") {
		return core.IPv6Protocol
	}
	return core.IPv4Protocol
}
