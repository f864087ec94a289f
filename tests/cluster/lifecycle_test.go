package cluster

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// One federation, with the example's own timings, from kubectl apply to a second campus.
func TestFederationKeepsEveryFileThroughItsLife(t *testing.T) {
	t.Parallel()
	s, second := newSite(t, "clemson"), newSite(t, "ucla")
	s.apply(example(t, "federation.yaml"))
	s.kubectl("wait", "--for=condition=Ready", "hydrafederation/genomics", "--timeout", timeout.String())
	l := s.laptop()

	s.step("insert a real file from outside", func() {
		path, err := exec.LookPath("hydra")
		check(s.t, err)
		program, err := os.ReadFile(path)
		check(s.t, err)
		check(s.t, l.tryInsert("/axolotl/hydra", program))
		l.insert("/axolotl/reads", 11)
		l.verify()
	})
	s.step("kubectl get shows nodes, files and the endpoint", func() {
		row := regexp.MustCompile(`genomics +True +4/4 +12 +0 +tcp://\S+:\d+ +Running`)
		eventually(s.t, func() error {
			table := s.kubectl("get", "hydra")
			return expect(row.MatchString(table), "kubectl get printed\n%s", table)
		})
	})
	s.step("the status names each node's release, and a new federation has its features on", func() {
		_, release, _ := strings.Cut(strings.TrimSpace(l.hydra("--version")), " ")
		expected := strings.Repeat(release+" ", 4) + "copy-and-move extents name-locks read-leases sessions small-inserts trash"
		path := "{.status.releases[*].release} {.status.features[?(@.enabled==true)].name}{.status.features[*].lacking}"
		eventually(s.t, func() error {
			shown := strings.TrimSpace(s.kubectl("get", "hydra", "genomics", "-o", "jsonpath="+path))
			return expect(shown == expected, "the status shows %q, not %q", shown, expected)
		})
	})
	s.step("the metrics are well formed, and are those that the alerts and panels ask for", s.checkMetrics)
	s.step("insert and fetch through a port-forward", func() {
		face := "tcp://" + s.portForward(outside)
		l.insert("/axolotl/forwarded", 1, "--face", face)
		s.awaitFiles(len(l.files))
		check(s.t, l.read("/axolotl/forwarded/0", "--face", face))
	})
	s.step("a user in the manifest enrols, and publishes in her namespace alone", func() {
		alice := &laptop{site: s, folder: s.t.TempDir(), files: l.files}
		invitation := filepath.Join(alice.folder, "invitation")
		check(s.t, os.WriteFile(invitation, []byte(l.hydra("admin", "invite", "alice@example.edu")), 0o600))
		alice.hydra("enroll", invitation)
		alice.insert("/axolotl/alice", 1)
		err := alice.tryInsert("/newt/reads", []byte("reads"))
		check(s.t, expect(err != nil && strings.Contains(err.Error(), "ask an admin for a grant"), "outside her namespace: %v", err))
	})
	s.step("files are read over HTTP, through the shared Service and the Ingress's", func() {
		s.patch(`{"spec": {"expose": {"http": true, "ingress": {"host": "data.example.edu"}}}}`)
		s.settle()
		s.awaitFiles(len(l.files))
		backend := s.kubectl("get", "ingress", s.name, "-o", "jsonpath={.spec.rules[0].http.paths[0].backend.service.name}")
		for _, service := range []string{s.name, backend} {
			eventually(s.t, func() error {
				content, err := kube.CoreV1().Services(s.namespace).ProxyGet("http", service, "http", "files/axolotl/reads/0", nil).DoRaw(ctx)
				return expect(bytes.Equal(content, l.files["/axolotl/reads/0"]), "%s gave %d other bytes (%v)", service, len(content), err)
			})
		}
	})
	s.step("no exposed face accepts management", s.checkManagementIsRefused)

	s.step("a deleted pod comes back and no data moves", func() {
		before := l.awaitCopies(3)
		s.kubectl("delete", "pod", "genomics-main-1")
		s.awaitPods(5)
		after := l.awaitCopies(3)
		check(s.t, expect(reflect.DeepEqual(before, after), "holders were %v and are %v", before, after))
		l.verify()
	})
	s.step("a pod deleted with its volume joins anew and copies are restored", func() {
		before := s.ids("pvc")
		s.kubectl("delete", "pvc/data-genomics-main-2", "pod/genomics-main-2")
		s.awaitPods(5)
		check(s.t, expect(s.ids("pvc") != before, "the volume is the same"))
		l.awaitCopies(3)
		l.verify()
	})
	s.step("scale from 4 to 6 to 3", func() {
		s.scale(6)
		s.awaitPods(7)
		l.insert("/axolotl/six", 8)
		s.scale(3)
		s.awaitPods(4)
		check(s.t, expect(strings.Count(s.ids("pvc"), "\n") == 4, "claims left: %s", s.ids("pvc")))
		l.awaitCopies(3, `-main-[345]`)
		l.verify()
	})
	s.step("an upgrade rolls under a reader with no failed read", func() {
		stopReading := l.keepReading()
		s.rollTo(nextImage)
		stopReading()
	})

	s.step("a second site joins, and the two replicate through their exposed faces", func() {
		second.t = s.t
		s.patch(`{"spec": {"sites": [{"name": "ucla"}]}}`)
		s.settle()
		secret, err := kube.CoreV1().Secrets(s.namespace).Get(ctx, "genomics-invitation-ucla", meta.GetOptions{})
		check(s.t, err)
		second.kubectl("create", "secret", "generic", "invitation", "--from-literal", "invitation="+string(secret.Data["invitation"]))
		s.isolatePods()
		second.apply(example(s.t, "second-campus.yaml"))
		there := second.await("ready", func(now status) bool { return now.Phase == "Running" && now.Files != nil && *now.Files == len(l.files) })

		for _, each := range []*site{s, second} {
			each.awaitViews("hearing both sites", func(now view) bool {
				nodes := fmt.Sprint(now.Nodes)
				return strings.Count(nodes, ".ucla true") == 2 && len(regexp.MustCompile(`[012]\.clemson true`).FindAllString(nodes, -1)) == 3
			})
		}
		l.insert("/axolotl/east", 2)
		l.insert("/axolotl/west", 2, "--face", there.Endpoint)
		for name, holders := range l.awaitCopies(3) {
			if list := strings.Join(holders, " "); strings.Contains(name, "/east/") || strings.Contains(name, "/west/") {
				check(s.t, expect(strings.Contains(list, ".ucla") && strings.Contains(list, ".clemson"), "%s is only on %s", name, list))
			}
		}
		second.awaitFiles(len(l.files))
		l.verify("--face", there.Endpoint)
	})
	s.step("the second site drains a node with no NOC of its own", func() {
		second.t = s.t
		second.scale(1)
		second.awaitPods(1)
		l.awaitCopies(3, `-main-[345]`, `-main-1\.ucla`)
	})
	s.step("every file is intact at the end", func() { l.verify() })
}

// isolatePods lets only the site's own pods and the operator reach the site's pods by their addresses, as if the site
// had a cluster to itself.
func (s *site) isolatePods() {
	if throwaway == "" {
		s.t.Log("the sites' pods can reach each other directly on this cluster")
		return
	}
	rules := ""
	for set, pods := range map[string][]core.Pod{"apart": s.pods(), "operator": (&site{s.t, operatorNamespace, ""}).pods()} {
		for _, pod := range pods {
			for _, address := range pod.Status.PodIPs {
				version := "4"
				if strings.Contains(address.IP, ":") {
					version = "6"
				}
				rules += fmt.Sprintf("add element inet throwaway %s%s { %s }\n", set, version, address.IP)
			}
		}
	}
	for _, host := range hosts(s.t) {
		must(s.t, "ip", "netns", "exec", host.Name, "nft", rules)
	}
}
