package cluster

// What a test can see of the cluster's hosts, and do to them.

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func hosts(t testing.TB) []core.Node {
	t.Helper()
	nodes, err := kube.CoreV1().Nodes().List(ctx, meta.ListOptions{})
	check(t, err)
	return nodes.Items
}

func (s *site) pod(name string) *core.Pod {
	s.t.Helper()
	pod, err := kube.CoreV1().Pods(s.namespace).Get(ctx, name, meta.GetOptions{})
	check(s.t, err)
	return pod
}

// hostPath translates a path on a host of the throwaway cluster into one that the test can open.
func hostPath(t testing.TB, host, path string) string {
	t.Helper()
	pid, err := os.ReadFile(filepath.Join(throwaway, "hosts", host, "pid"))
	check(t, err)
	return filepath.Join("/proc", strings.TrimSpace(string(pid)), "root", path)
}

// disk is the mount point of a pod's volume in the throwaway cluster.
func (s *site) disk(pod string) string {
	s.t.Helper()
	volume := s.kubectl("get", "pvc", "data-"+pod, "-o", "jsonpath={.spec.volumeName}")
	return filepath.Join(throwaway, "hosts", s.pod(pod).Spec.NodeName, "var/lib/volumes", volume)
}

// cutOff drops every packet to and from a host, until the function that it returns is called or the test ends. The
// host's processes keep running, and Kubernetes is not told. A test that calls it must not run in parallel with
// another.
func cutOff(t testing.TB, host string) (bringBack func()) {
	t.Helper()
	needsThrowaway(t, "cut a host off")
	must(t, "ip", "link", "set", host, "nomaster")
	bringBack = sync.OnceFunc(func() {
		must(t, "ip", "link", "set", host, "master", "hosts")
		eventually(t, func() error {
			node, err := kube.CoreV1().Nodes().Get(ctx, host, meta.GetOptions{})
			check(t, err)
			return expect(isReady(*node) && len(node.Spec.Taints) == 0, "%s is not back: %v", host, node.Spec.Taints)
		})
	})
	t.Cleanup(bringBack)
	return bringBack
}

func isReady(host core.Node) bool {
	return slices.ContainsFunc(host.Status.Conditions, func(condition core.NodeCondition) bool {
		return condition.Type == core.NodeReady && condition.Status == core.ConditionTrue
	})
}

// likeK3s makes the site's load balancers take ports on the hosts, as k3s does. All namespaces compete for those
// ports.
func (s *site) likeK3s() {
	s.t.Helper()
	needsThrowaway(s.t, "get the load balancers of k3s")
	s.kubectl("label", "namespace", s.namespace, "hydra.ndn.io/test-balancer=k3s")
}
