package cluster

// Hosts that are shared, drained and lost. A case that takes a host away does not run in parallel with any other.

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const quickReplacement = `{"spec": {"replaceAfter": "30s"}}`

func TestCopiesSpreadOverHostsAndZones(t *testing.T) {
	t.Parallel()
	needsThrowaway(t, "have four hosts in two zones")
	// With more nodes than hosts, copies that were placed by chance would soon share a host.
	s := startSite(t, "spread", pool(6, "1Gi"), quickLiveness)
	l := s.laptop()
	s.awaitViews("hearing six nodes", func(now view) bool { return strings.Count(fmt.Sprint(now.Nodes), " true ") == 6 })
	l.insert("/reads", 20)

	zoneOf, hostOf, used := map[string]string{}, map[string]string{}, map[string]bool{}
	for _, host := range hosts(t) {
		zoneOf[host.Name] = host.Labels[core.LabelTopologyZone]
	}
	for _, pod := range s.pods() {
		hostOf[pod.Name] = pod.Spec.NodeName
	}
	for name, holders := range l.awaitCopies(3) {
		hosts, zones := map[string]bool{}, map[string]bool{}
		for _, holder := range holders {
			host := hostOf[strings.TrimSuffix(holder, ".clemson")]
			hosts[host], zones[zoneOf[host]], used[host] = true, true, true
		}
		check(t, expect(len(hosts) == 3 && len(zones) == 2, "%s is held by %v, on the hosts %v", name, holders, hosts))
	}
	check(t, expect(len(used) == len(zoneOf), "only these hosts hold a copy: %v", used))
}

func TestDrainingEachHostFailsNoRead(t *testing.T) {
	needsLong(t)
	needsThrowaway(t, "drain its hosts")
	s := startSite(t, "drain")
	l := s.laptop()
	l.insert("/reads", 8)
	s.awaitFiles(8)
	volumes := s.ids("pvc")

	stopReading := l.keepReading()
	for _, host := range hosts(t) {
		s.step("drain "+host.Name, func() {
			pods := s.ids("pods")
			s.t.Cleanup(func() { must(t, "kubectl", "uncordon", host.Name) })
			must(s.t, "kubectl", "drain", host.Name, "--delete-emptydir-data", "--timeout", timeout.String())
			check(s.t, expect(s.ids("pods") != pods, "the host had no pod of the site"))
			l.verify()
		})
		s.awaitPods(5)
	}
	stopReading()
	check(t, expect(s.ids("pvc") == volumes, "a volume was replaced"))
}

func TestLostHostOfAStorageNodeIsReplacedUnaided(t *testing.T) {
	needsThrowaway(t, "cut a host off")
	s := startSite(t, "lost-node", quickLiveness, quickReplacement)
	l := s.laptop()
	l.insert("/before", 8)
	s.awaitFiles(8)
	pods := s.pods()
	lost := pods[slices.IndexFunc(pods, func(pod core.Pod) bool { return pod.Spec.NodeName != s.pod("genomics-noc-0").Spec.NodeName })]
	endpoint := s.settle().Endpoint

	stopReading, stopInserting := l.keepReading(), l.keepInserting("/during")
	bringBack := cutOff(t, lost.Spec.NodeName)
	s.awaitPodsAwayFrom(lost.Spec.NodeName, 5)
	stopReading()
	stopInserting()
	check(t, expect(s.settle().Endpoint == endpoint, "the balancer's address has changed"))
	l.checkCopiesAroundReturn(bringBack)
}

func TestLostHostOfTheNocIsReplacedByOneStep(t *testing.T) {
	needsLong(t)
	needsThrowaway(t, "cut a host off")
	// Node ports are first published at the first host, so the NOC is put there too.
	lost := hosts(t)[0]
	s := startSite(t, "lost-noc", quickLiveness, quickReplacement, fmt.Sprintf(
		`{"spec": {"noc": {"scheduling": {"affinity": {"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [
			{"weight": 100, "preference": {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [%q]}]}}]}}}}}}`, lost.Name))
	s.patch(`{"spec": {"expose": {"type": "NodePort"}}}`)
	isAtLostHost := func(now status) bool {
		face, err := url.Parse(now.Endpoint)
		return err == nil && slices.Contains(lost.Status.Addresses, core.NodeAddress{Type: core.NodeInternalIP, Address: face.Hostname()})
	}
	s.await("published at "+lost.Name, func(now status) bool { return isAtLostHost(now) && now.Phase == "Running" })
	check(t, expect(s.pod("genomics-noc-0").Spec.NodeName == lost.Name, "the NOC is not on %s", lost.Name))
	l := s.laptop()
	l.insert("/before", 8)
	s.awaitFiles(8)
	l.hydra("admin", "invite", "bob@example.edu", "/newt")
	noc, err := s.view("genomics-noc-0")
	check(t, err)
	s.awaitViews("on the NOC's policy", func(now view) bool { return now.PolicyVersion == noc.PolicyVersion })

	// The laptop keeps the settings that it took before the cut.
	stopReading, stopInserting := l.keepReading(), l.keepInserting("/during")
	bringBack := cutOff(t, lost.Name)
	s.step("the endpoint leaves the lost host", func() {
		moved := s.await("published at a live host", func(now status) bool { return now.Endpoint != "" && !isAtLostHost(now) })
		check(s.t, l.read("/before/0", "--face", moved.Endpoint))
	})
	s.step("after the step that the condition names, every pod runs elsewhere", func() {
		message := s.awaitCondition("Blocked", "NocHostLost")
		step := regexp.MustCompile("`(kubectl [^`]+)`").FindStringSubmatch(message)
		check(s.t, expect(step != nil, "the condition names no step: %s", message))
		must(s.t, strings.Fields(step[1])...)
		s.awaitPodsAwayFrom(lost.Name, 5)
	})
	stopReading()
	stopInserting()
	s.step("every file has its copies, and the new NOC has the policy", func() {
		// The old settings would have each command wait for the lost host first.
		l.takeSettings()
		users := l.hydra("admin", "users")
		check(s.t, expect(strings.Contains(users, "/newt"), "the new NOC has these users: %s", users))
		l.checkCopiesAroundReturn(bringBack)
	})
}

// awaitPodsAwayFrom waits until the site is settled, with all of its pods up on other hosts.
func (s *site) awaitPodsAwayFrom(host string, count int) {
	s.t.Helper()
	eventually(s.t, func() error {
		pods, err := kube.CoreV1().Pods(s.namespace).List(ctx, meta.ListOptions{FieldSelector: "spec.nodeName=" + host})
		check(s.t, err)
		return expect(len(pods.Items) == 0, "%d pods are still on %s", len(pods.Items), host)
	})
	s.awaitPods(count)
}

// checkCopiesAroundReturn checks that every file has its copies while a host is lost, and again once that host is
// back. The replaced pods keep running on that host, with the same names as their replacements, until its kubelet
// learns that they were deleted.
func (l *laptop) checkCopiesAroundReturn(bringBack func()) {
	l.t.Helper()
	l.awaitCopies(3)
	l.verify()
	pods := l.ids("pods,pvc")
	bringBack()
	l.insert("/after", 4)
	l.awaitCopies(3)
	l.verify()
	l.settle()
	check(l.t, expect(l.ids("pods,pvc") == pods, "the host's return replaced a pod or a volume"))
}
