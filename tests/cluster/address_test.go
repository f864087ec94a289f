package cluster

// The addresses at which a laptop reaches a site, and the face that its bulk data takes.

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

func TestBulkDataTakesTheDirectFace(t *testing.T) {
	t.Parallel()
	needsThrowaway(t, "count the laptop's packets")
	s := startSite(t, "direct")
	l := s.laptop()

	s.step("through the example's one address", func() {
		endpoint, err := url.Parse(s.settle().Endpoint)
		check(s.t, err)
		// Each round's connections land on nodes that the balancer picks anew.
		for round := range 3 {
			l.checkBulkDataIsDirect(fmt.Sprint("/balanced/", round), endpoint.Hostname())
		}
	})
	s.step("through kubectl port-forward", func() {
		// The laptop would otherwise find the balancer's direct face.
		s.patch(`{"spec": {"expose": {"type": "ClusterIP"}}}`)
		s.settle()
		face := "tcp://" + s.portForward(outside, "6363", "6364")
		l.checkBulkDataIsDirect("/forwarded", "127.0.0.1", "--face", face)
	})
}

func TestFederationIsUsedOverIPv6(t *testing.T) {
	t.Parallel()
	needsThrowaway(t, "have both address families")
	if families := os.Getenv("HYDRA_TEST_FAMILIES"); families != "IPv4,IPv6" {
		t.Skip("needs a dual-stack cluster that prefers IPv4, and this one has " + families)
	}
	const small = `{"spec": {"copies": 2}}`

	t.Run("a dual-stack Service is used at each of its addresses", func(t *testing.T) {
		s := startSite(t, "dual", pool(2, "1Gi"), small, `{"spec": {"expose": {"ipFamilyPolicy": "RequireDualStack"}}}`)
		l := s.laptop()
		addresses := strings.Fields(s.kubectl("get", "service", s.name, "-o", "jsonpath={.status.loadBalancer.ingress[*].ip}"))
		check(t, expect(len(addresses) == 2 && strings.Contains(addresses[1], ":"), "the addresses are %v", addresses))
		for n, address := range addresses {
			face := "tcp://" + net.JoinHostPort(address, "6363")
			l.insert(fmt.Sprint("/family/", n), 2, "--face", face)
			l.verify("--face", face)
		}
	})
	t.Run("an IPv6 Service is the endpoint, for bulk data too", func(t *testing.T) {
		s := startSite(t, "ipv6", pool(2, "1Gi"), small, `{"spec": {"expose": {"ipFamilies": ["IPv6"]}}}`)
		endpoint, err := url.Parse(s.settle().Endpoint)
		check(t, err)
		check(t, expect(strings.Contains(endpoint.Hostname(), ":"), "the endpoint is %s", endpoint))
		s.laptop().checkBulkDataIsDirect("/reads", endpoint.Hostname())
	})
}

// checkBulkDataIsDirect inserts and fetches a file, and checks that its bytes used the direct face's port at the
// address and not the forwarder's.
func (l *laptop) checkBulkDataIsDirect(name, address string, flags ...string) {
	l.t.Helper()
	const size = 24 << 20
	checkPorts := func(what string, work func() error) {
		forwarder, direct := l.countBytes(address, work)
		l.t.Logf("%s %s: %d bytes by the forwarder, %d by the direct face", what, name, forwarder, direct)
		check(l.t, expect(direct > size*9/10 && forwarder < size/10,
			"of the %s of %d bytes, the direct face carried %d and the forwarder %d", what, size, direct, forwarder))
	}
	checkPorts("insert", func() error { return l.tryInsert(name, randomBytes(name, size), flags...) })
	l.awaitFiles(len(l.files))
	checkPorts("fetch", func() error { return l.read(name, flags...) })
}

// countBytes gives what the laptop's kernel sent to and got from each face of an address while some work was done.
func (l *laptop) countBytes(address string, work func() error) (forwarder, direct int) {
	l.t.Helper()
	ip, table := "ip", "inet "+l.namespace
	if strings.Contains(address, ":") {
		ip = "ip6"
	}
	must(l.t, outside("nft", fmt.Sprintf(`table %[1]s {
		chain out { type filter hook output priority 0; %[2]s daddr %[3]s tcp dport 6363 counter; %[2]s daddr %[3]s tcp dport 6364 counter; }
		chain in { type filter hook input priority 0; %[2]s saddr %[3]s tcp sport 6363 counter; %[2]s saddr %[3]s tcp sport 6364 counter; }
	}`, table, ip, address))...)
	defer must(l.t, outside("nft", "delete table "+table)...)
	check(l.t, work())

	counted := map[string]int{}
	rules := must(l.t, outside("nft", "list table "+table)...)
	for _, match := range regexp.MustCompile(`port (\d+) counter packets \d+ bytes (\d+)`).FindAllStringSubmatch(rules, -1) {
		bytes, _ := strconv.Atoi(match[2])
		counted[match[1]] += bytes
	}
	return counted["6363"], counted["6364"]
}
