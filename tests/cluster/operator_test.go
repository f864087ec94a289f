package cluster

// These tests stop the operator, run two of it or change it, so none of them runs in parallel with another test.

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func TestScalingDownLosesNothing(t *testing.T) {
	changeRelease(t, chart, 2, "replicas=2")
	s := startSite(t, "scale", pool(6, "1Gi"), quickLiveness)
	l := s.laptop()
	l.insert("/reads", 12)
	s.awaitFiles(12)

	s.step("six nodes to three, with two operators and the leader killed mid-drain", func() {
		first := leader(s.t)
		// While a node that stays is down, the drain can begin and cannot end.
		s.kubectl("set", "image", "pod/genomics-main-0", "node=localhost/hydra:missing")
		s.awaitCondition("Progressing", "PodsNotReady")
		s.scale(3)
		s.awaitCondition("Progressing", "Draining")
		s.awaitViews("told of three leaving nodes", func(now view) bool { return strings.Count(fmt.Sprint(now.Nodes), " true Le") == 3 })
		check(s.t, kube.CoreV1().Pods(operatorNamespace).Delete(ctx, first, *meta.NewDeleteOptions(0)))
		eventually(s.t, func() error { return expect(leader(s.t) != first, "the leader is the same") })
		check(s.t, expect(len(s.pods()) == 7, "a node was removed while one that stays was down"))
		s.kubectl("delete", "pod", "genomics-main-0")
		s.awaitPods(4)
		l.awaitCopies(3, `-main-[345]`)
		l.verify()

		events := s.kubectl("get", "events", "--field-selector", "reason=NodeDrained", "-o", "jsonpath={.items[*].message}")
		for n := 3; n < 6; n++ {
			check(s.t, expect(strings.Count(events, fmt.Sprint("genomics-main-", n)) == 1, "drains: %s", events))
		}
	})
	s.step("the two operators never wrote at once", func() {
		needsThrowaway(s.t, "read the audit log")
		var writers []string
		for _, write := range operatorWrites(s.t, s.namespace) {
			writers = append(writers, write.User.Extra["authentication.kubernetes.io/pod-name"][0])
		}
		writers = slices.Compact(writers)
		check(s.t, expect(len(writers) == 2, "writers took these turns: %v", writers))
	})
	s.step("fewer nodes than copies is blocked, with a condition", func() {
		before := s.ids("pods,pvc")
		s.scale(2)
		message := s.awaitCondition("Blocked", "TooFewNodes")
		check(s.t, expect(strings.Contains(message, "2 nodes would remain for 3 copies"), "it says %q", message))
		check(s.t, expect(s.ids("pods,pvc") == before, "a pod or a volume went"))
	})
	s.step("files deleted while scaled down stay deleted after scaling up", func() {
		for n := range 6 {
			name := fmt.Sprint("/reads/", n)
			l.hydra("delete", name)
			delete(l.files, name)
		}
		s.scale(6)
		s.awaitPods(7)
		l.verify()
	})
}

func TestFederationOutlivesItsOperator(t *testing.T) {
	s := startSite(t, "alone", pool(3, "1Gi"), quickLiveness)
	l := s.laptop()
	l.insert("/reads", 3)
	anchor := s.settle().Anchor

	s.step("a settled resource causes no writes", func() {
		needsThrowaway(s.t, "read the audit log")
		s.await("counting 3 files", func(now status) bool { return now.Files != nil && *now.Files == 3 && now.Phase == "Running" })
		before := len(operatorWrites(s.t, s.namespace))
		check(s.t, expect(before > 0, "the audit log shows no write at all"))
		s.awaitPasses(3)
		for _, write := range operatorWrites(s.t, s.namespace)[before:] {
			s.t.Errorf("the operator asked to %s %s", write.Verb, write.RequestURI)
		}
	})
	s.step("an object that is changed or deleted by hand is put back", func() {
		s.kubectl("patch", "service", "genomics", "-p", `{"spec": {"selector": {"hydra.ndn.io/federation": "other"}}}`)
		s.kubectl("delete", "poddisruptionbudget", "genomics")
		eventually(s.t, func() error {
			_, err := s.try("", "get", "poddisruptionbudget", "genomics")
			return err
		})
		s.kubectl("wait", `--for=jsonpath={.spec.selector.hydra\.ndn\.io/federation}=genomics`, "service/genomics", "--timeout", timeout.String())
	})
	s.step("helm upgrade upgrades the CRD and restarts no pod, and an unreadable resource stops no other", func() {
		// The next chart's CRD allows a log level that this operator does not know.
		next := s.t.TempDir()
		check(s.t, os.CopyFS(next, os.DirFS(chart)))
		crd := filepath.Join(next, "files/hydrafederations.yaml")
		text, err := os.ReadFile(crd)
		check(s.t, err)
		check(s.t, os.WriteFile(crd, []byte(strings.Replace(string(text), "- Debug", "- Trace", 1)), 0o600))

		pods := s.ids("pods")
		changeRelease(s.t, next, 1, imageValues(nextImage))
		unreadable := newSite(s.t, "poison")
		unreadable.apply(example(s.t, "federation.yaml", `{"spec": {"logLevel": "Trace"}}`))
		message := unreadable.awaitCondition("Blocked", "Unreadable")
		check(s.t, expect(strings.Contains(message, "spec.logLevel"), "it says %q", message))

		s.patch(`{"spec": {"users": [{"email": "bob@example.edu", "namespaces": ["/bob"]}]}}`)
		s.settle()
		check(s.t, expect(s.ids("pods") == pods, "pods were restarted"))
	})

	s.step("after helm uninstall reads go on", func() {
		must(s.t, "helm", "uninstall", "hydra", "--namespace", operatorNamespace)
		awaitOperators(s.t, 0)
		l.verify()
	})
	t.Cleanup(func() { check(t, install(chart)) })
	s.step("with no operator, every pod deleted at once and names slow to resolve, the mesh forms again", func() {
		if throwaway != "" {
			delay := filepath.Join(throwaway, "dns-delay")
			check(s.t, os.WriteFile(delay, []byte("2s"), 0o600))
			defer os.Remove(delay)
		}
		s.kubectl("delete", "pods", "--all")
		// An insert that waits for every copy needs all three nodes to know each other.
		eventually(s.t, func() error { return l.tryInsert("/after", randomBytes("/after", 100_000)) })
		l.awaitCopies(3)
		l.verify()
	})

	s.step("a resource deleted and made again has the same files and anchor", func() {
		kept := s.ids("pvc,secrets")
		s.kubectl("delete", "hydra", s.name, "--cascade=foreground")
		check(s.t, expect(s.ids("statefulsets,services") == "", "workloads outlived the resource"))

		check(s.t, install(chart, "watchNamespace="+s.namespace))
		s.apply(example(s.t, "federation.yaml", pool(3, "1Gi"), quickLiveness))
		check(s.t, expect(s.settle().Anchor == anchor && s.ids("pvc,secrets") == kept, "the anchor or a volume is new"))
		l.takeSettings()
		l.verify()
	})
	s.step("an operator for one namespace has no rights in any other", func() {
		account := "system:serviceaccount:" + operatorNamespace + ":hydra-operator"
		for question, want := range map[string]string{
			"get secrets": "yes", "list secrets": "no", "create pods": "no", "get secrets --namespace default": "no",
		} {
			answer, _ := s.try("", append([]string{"auth", "can-i", "--as", account}, strings.Fields(question)...)...)
			check(s.t, expect(strings.TrimSpace(answer) == want, "may it %s? %s", question, answer))
		}
	})
	s.step("deleting the namespace ends, with every pod dead and no operator", func() {
		must(s.t, "helm", "uninstall", "hydra", "--namespace", operatorNamespace)
		awaitOperators(s.t, 0)
		s.kubectl("set", "image", "statefulsets", "--all", "*=localhost/hydra:missing")
		s.kubectl("delete", "pods", "--all")
		s.kubectl("delete", "namespace", s.namespace, "--timeout", timeout.String())
	})
}

// awaitPasses makes the operator reconcile the resource count times, by changing an annotation that has no effect.
func (s *site) awaitPasses(count int) {
	s.t.Helper()
	for n := range count {
		passes := passesDone(s.t)
		s.kubectl("annotate", "hydra", s.name, "--overwrite", fmt.Sprint("nudge=", n))
		eventually(s.t, func() error { return expect(passesDone(s.t) > passes, "no further pass") })
	}
}

// passesDone reads from the leader's metrics how many reconcile passes it has finished.
func passesDone(t testing.TB) (passes int) {
	t.Helper()
	_, rest, _ := strings.Cut(operatorMetrics(t), `hydra_operator_passes_total{result="Done"} `)
	_, err := fmt.Sscan(rest, &passes)
	check(t, err)
	return passes
}
