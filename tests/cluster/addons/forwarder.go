package main

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"time"

	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
	listers "k8s.io/client-go/listers/core/v1"
)

const (
	kubeProxyHealthPort = 10256
	checkPeriod         = time.Second
	checkTimeout        = 3 * time.Second
)

// forwarder does what a cloud's balancer does with an address: it sends each new connection to the node port of a
// host that passes its health check. The kernel does the forwarding, by the rules that this writes.
type forwarder struct {
	services listers.ServiceLister
	nodes    listers.NodeLister
	// The latest health check of each URL.
	checks sync.Map
	loaded string
}

type healthCheck struct {
	passed bool
	// When the check ended. It is zero while the next one runs.
	ended time.Time
}

func (f *forwarder) step(ctx context.Context) error {
	services, _ := f.services.List(labels.Everything())
	var rules []string
	for _, service := range services {
		for _, address := range ingress(service) {
			if parsed, err := netip.ParseAddr(address); err == nil && isServed(service) && pools[familyOf(address)].Contains(parsed) {
				rules = append(rules, f.rules(service, address)...)
			}
		}
	}
	slices.Sort(rules)
	table := fmt.Sprintf(`table inet balancer
		delete table inet balancer
		table inet balancer {
			chain services {
				%s
			}
			chain prerouting { type nat hook prerouting priority -100; jump services; }
			chain output { type nat hook output priority -100; jump services; }
		}
		`, strings.Join(rules, "\n"))
	if table == f.loaded {
		return nil
	}
	nft := exec.CommandContext(ctx, "nft", "-f", "-")
	nft.Stdin = strings.NewReader(table)
	if output, err := nft.CombinedOutput(); err != nil {
		return fmt.Errorf("nft: %w: %s", err, output)
	}
	f.loaded = table
	return nil
}

func (f *forwarder) rules(service *core.Service, address string) (rules []string) {
	family := familyOf(address)
	ip := map[core.IPFamily]string{core.IPv4Protocol: "ip", core.IPv6Protocol: "ip6"}[family]
	match := fmt.Sprintf("%s daddr %s", ip, address)
	if ranges := service.Spec.LoadBalancerSourceRanges; len(ranges) > 0 {
		ranges = slices.DeleteFunc(slices.Clone(ranges), func(each string) bool { return familyOf(each) != family })
		if len(ranges) == 0 {
			return nil
		}
		match += fmt.Sprintf(" %s saddr { %s }", ip, strings.Join(ranges, ", "))
	}

	nodes, _ := f.nodes.List(labels.Everything())
	var hosts []string
	for _, node := range nodes {
		// With externalTrafficPolicy Local, a Service has a health check of its own, which passes only on a host that
		// runs one of its ready pods.
		host, port := hostAddress(node, family), cmp.Or(service.Spec.HealthCheckNodePort, kubeProxyHealthPort)
		if host != "" && f.isHealthy("http://"+net.JoinHostPort(host, fmt.Sprint(port))+"/healthz") {
			hosts = append(hosts, host)
		}
	}
	if len(hosts) == 0 {
		return nil
	}
	slices.Sort(hosts)
	for n, host := range hosts {
		hosts[n] = fmt.Sprint(n, " : ", host)
	}
	for _, port := range service.Spec.Ports {
		rules = append(rules, fmt.Sprintf("%s %s dport %d dnat %s to numgen random mod %d map { %s } : %d",
			match, strings.ToLower(string(port.Protocol)), port.Port, ip, len(hosts), strings.Join(hosts, ", "), port.NodePort))
	}
	return rules
}

// isHealthy gives the result of the latest check, and starts the next one when it is due.
func (f *forwarder) isHealthy(url string) bool {
	stored, isKnown := f.checks.Load(url)
	latest, _ := stored.(healthCheck)
	if !isKnown || (!latest.ended.IsZero() && time.Since(latest.ended) > checkPeriod) {
		f.checks.Store(url, healthCheck{passed: latest.passed})
		go func() {
			client := http.Client{Timeout: checkTimeout, Transport: &http.Transport{DisableKeepAlives: true}}
			response, err := client.Get(url)
			if err == nil {
				response.Body.Close()
			}
			f.checks.Store(url, healthCheck{err == nil && response.StatusCode == http.StatusOK, time.Now()})
		}()
	}
	return latest.passed
}
