package main

import (
	"log"
	"net"
	"os"
	"strings"
	"time"

	"github.com/miekg/dns"
	core "k8s.io/api/core/v1"
	discovery "k8s.io/api/discovery/v1"
	"k8s.io/apimachinery/pkg/labels"
	corelisters "k8s.io/client-go/listers/core/v1"
	discoverylisters "k8s.io/client-go/listers/discovery/v1"
)

// resolver answers for Services, headless ones included, and for nothing else.
type resolver struct {
	services  corelisters.ServiceLister
	slices    discoverylisters.EndpointSliceLister
	delayFile string
}

func (r resolver) serve(address string) error {
	return dns.ListenAndServe(address, "udp", r)
}

func (r resolver) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	question := query.Question[0]
	reply := new(dns.Msg).SetReply(query)
	reply.Authoritative, reply.RecursionAvailable, reply.Compress = true, true, true
	addresses := r.lookup(question.Name)
	if len(addresses) == 0 {
		reply.Rcode = dns.RcodeNameError
	} else if question.Qtype == dns.TypeA {
		header := dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: 5}
		for _, address := range addresses {
			reply.Answer = append(reply.Answer, &dns.A{Hdr: header, A: net.ParseIP(address)})
		}
	}
	// Sleeping after the lookup makes a slow answer a stale one too.
	if text, err := os.ReadFile(r.delayFile); err == nil {
		delay, _ := time.ParseDuration(string(text))
		time.Sleep(delay)
	}
	if err := w.WriteMsg(reply); err != nil {
		log.Print(err)
	}
}

func (r resolver) lookup(name string) (addresses []string) {
	local, ok := strings.CutSuffix(name, ".svc.cluster.local.")
	parts := strings.Split(local, ".")
	if !ok || len(parts) != 2 {
		return nil
	}
	service, err := r.services.Services(parts[1]).Get(parts[0])
	if err != nil {
		return nil
	}
	if service.Spec.ClusterIP != core.ClusterIPNone {
		return []string{service.Spec.ClusterIP}
	}
	slices, _ := r.slices.EndpointSlices(parts[1]).List(labels.Set{discovery.LabelServiceName: parts[0]}.AsSelector())
	for _, slice := range slices {
		for _, endpoint := range slice.Endpoints {
			if endpoint.Conditions.Ready == nil || *endpoint.Conditions.Ready {
				addresses = append(addresses, endpoint.Addresses...)
			}
		}
	}
	return addresses
}
