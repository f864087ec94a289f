package cluster

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	core "k8s.io/api/core/v1"
	conditions "k8s.io/apimachinery/pkg/api/meta"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/kubectl/pkg/util/podutils"
)

var federations = schema.GroupVersionResource{Group: "hydra.ndn.io", Version: "v1alpha1", Resource: "hydrafederations"}

// quickLiveness notices a dead node in seconds, and still lets a pod restart without any repair.
const quickLiveness = `{"spec": {"policy": {"heartbeat": "2s", "repairGrace": "3m"}}}`

// site is one HydraFederation in a namespace of its own. While a step runs, t is that step's subtest.
type site struct {
	t         testing.TB
	namespace string
	name      string
}

type status struct {
	ObservedGeneration int64
	Conditions         []meta.Condition
	Phase              string
	Nodes              string
	Files, FilesShort  *int
	Endpoint, Anchor   string
	Pools              []struct{ Draining int }
}

// newSite makes the namespace. If the test fails, its state and logs are printed.
func newSite(t testing.TB, namespace string) *site {
	s := &site{t, "hydra-test-" + namespace, "genomics"}
	check(t, createNamespace(s.namespace))
	t.Cleanup(func() {
		if t.Failed() {
			s.explain(t)
		}
		_ = kube.CoreV1().Namespaces().Delete(ctx, s.namespace, meta.DeleteOptions{})
	})
	return s
}

// startSite applies examples/federation.yaml with merge patches laid over it, and waits until it is settled.
func startSite(t testing.TB, namespace string, patches ...string) *site {
	t.Helper()
	s := newSite(t, namespace)
	s.apply(example(t, "federation.yaml", patches...))
	s.settle()
	return s
}

// pool is a merge patch that sets the only pool.
func pool(nodes int, size string) string {
	return fmt.Sprintf(`{"spec": {"pools": [{"name": "main", "nodes": %d, "storage": {"size": %q},
		"resources": {"requests": {"cpu": "10m"}}}]}}`, nodes, size)
}

// example is a file of examples/ with the forwarder and exposure that the suite was told to use.
func example(t testing.TB, file string, patches ...string) string {
	t.Helper()
	return manifestAt(t, "../../examples/"+file, patches...)
}

func manifestAt(t testing.TB, path string, patches ...string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	check(t, err)
	forwarder := "Builtin"
	if nfdImage != "" {
		forwarder = "NFD"
	}
	settings := fmt.Sprintf(`{"spec": {"forwarder": %q, "expose": {"type": %q},
		"sidecar": {"resources": {"requests": {"cpu": "5m"}}}}}`, forwarder, cmp.Or(os.Getenv("HYDRA_TEST_EXPOSE"), "LoadBalancer"))
	return merged(t, string(text), append([]string{settings}, patches...)...)
}

func (s *site) step(name string, body func()) {
	parent := s.t.(*testing.T)
	passed := parent.Run(name, func(t *testing.T) {
		s.t = t
		body()
	})
	s.t = parent
	if !passed {
		parent.FailNow()
	}
}

func (s *site) try(stdin string, arguments ...string) (string, error) {
	return run(stdin, append([]string{"kubectl", "--namespace", s.namespace}, arguments...)...)
}

func (s *site) kubectl(arguments ...string) string {
	s.t.Helper()
	output, err := s.try("", arguments...)
	check(s.t, err)
	return output
}

func (s *site) apply(manifest string) {
	s.t.Helper()
	_, err := s.try(manifest, "apply", "-f", "-")
	check(s.t, err)
}

func (s *site) patch(patch string) {
	s.t.Helper()
	api := untyped.Resource(federations).Namespace(s.namespace)
	_, err := api.Patch(ctx, s.name, types.MergePatchType, []byte(patch), meta.PatchOptions{FieldValidation: "Strict"})
	check(s.t, err)
}

func (s *site) scale(nodes int) {
	s.t.Helper()
	s.kubectl("patch", "hydra", s.name, "--type=json", "-p",
		fmt.Sprintf(`[{"op": "replace", "path": "/spec/pools/0/nodes", "value": %d}]`, nodes))
}

// await waits until the status describes the current manifest and passes the test.
func (s *site) await(what string, test func(status) bool) (found status) {
	s.t.Helper()
	eventually(s.t, func() error {
		object, err := untyped.Resource(federations).Namespace(s.namespace).Get(ctx, s.name, meta.GetOptions{})
		check(s.t, err)
		text, _ := json.Marshal(object.Object["status"])
		found = status{}
		check(s.t, json.Unmarshal(text, &found))
		return expect(found.ObservedGeneration == object.GetGeneration() && test(found), "not %s: %s", what, text)
	})
	return found
}

// settle waits until the site is ready: nothing is in progress or blocked, and no file is short of copies.
func (s *site) settle() status {
	s.t.Helper()
	return s.await("settled", func(now status) bool { return now.Phase == "Running" })
}

// awaitCondition waits until a condition is true for a reason, and returns its message.
func (s *site) awaitCondition(kind, reason string) (message string) {
	s.t.Helper()
	s.await(kind+" for "+reason, func(now status) bool {
		found := conditions.FindStatusCondition(now.Conditions, kind)
		if found == nil {
			return false
		}
		message = found.Message
		return found.Status == meta.ConditionTrue && found.Reason == reason
	})
	return message
}

func (s *site) pods() []core.Pod {
	s.t.Helper()
	pods, err := kube.CoreV1().Pods(s.namespace).List(ctx, meta.ListOptions{})
	check(s.t, err)
	return pods.Items
}

func isUp(pod core.Pod) bool {
	return pod.DeletionTimestamp == nil && podutils.IsPodReady(&pod)
}

// ids returns the name and UID of every object of some kinds. The result changes if any of them is replaced.
func (s *site) ids(kinds string) string {
	s.t.Helper()
	return s.kubectl("get", kinds, "-o", `jsonpath={range .items[*]}{.metadata.name}={.metadata.uid}{"\n"}{end}`)
}

// awaitPods waits until the site has just this many pods, all up, and then until it is settled.
func (s *site) awaitPods(count int) {
	s.t.Helper()
	eventually(s.t, func() error {
		pods, up := s.pods(), 0
		for _, pod := range pods {
			if isUp(pod) {
				up++
			}
		}
		return expect(up == count && len(pods) == count, "%d of %d pods are up, not %d", up, len(pods), count)
	})
	s.settle()
}

// view is part of the /status of a node or of the NOC.
type view struct {
	PolicyVersion, Files, FilesUnavailable int
	Nodes                                  []struct {
		Name  string
		Alive bool
		State string
	}
}

func (s *site) view(pod string) (found view, err error) {
	text, err := kube.CoreV1().Pods(s.namespace).ProxyGet("http", pod, "8080", "status", nil).DoRaw(ctx)
	if err == nil {
		err = json.Unmarshal(text, &found)
	}
	return found, err
}

// awaitViews waits until every node that is up passes the test. A client may land on any of them.
func (s *site) awaitViews(what string, test func(view) bool) {
	s.t.Helper()
	eventually(s.t, func() error {
		for _, pod := range s.pods() {
			if !isUp(pod) || pod.Labels["app.kubernetes.io/component"] != "node" {
				continue
			}
			if found, err := s.view(pod.Name); err != nil || !test(found) {
				return fmt.Errorf("%s is not %s: %+v (%v)", pod.Name, what, found, err)
			}
		}
		return nil
	})
}

// awaitFiles waits until every node counts this many files, including the nodes that took no part in the inserts and
// deletes.
func (s *site) awaitFiles(count int) {
	s.t.Helper()
	s.awaitViews(fmt.Sprint("counting ", count, " files"), func(now view) bool { return now.Files == count && now.FilesUnavailable == 0 })
}

// repeat calls body again and again until the function that it returns is called, or the test ends.
func repeat(t testing.TB, pause time.Duration, body func()) (stop func()) {
	done, finished := make(chan struct{}, 2), make(chan struct{})
	go func() {
		defer close(finished)
		for {
			body()
			select {
			case <-done:
				return
			case <-time.After(pause):
			}
		}
	}()
	stop = func() { done <- struct{}{}; <-finished }
	t.Cleanup(stop)
	return stop
}

// atMostOneDown fails the test if two of the site's pods are ever down together before it is stopped.
func (s *site) atMostOneDown() (stop func()) {
	t, total := s.t, len(s.pods())
	return repeat(t, 200*time.Millisecond, func() {
		pods, err := kube.CoreV1().Pods(s.namespace).List(ctx, meta.ListOptions{})
		if err != nil {
			t.Error(err)
			return
		}
		down := total
		for _, pod := range pods.Items {
			if isUp(pod) {
				down--
			}
		}
		if down > 1 {
			t.Errorf("%d pods are down at once", down)
		}
	})
}

// rollTo changes the image, and checks that the pods take it one at a time.
func (s *site) rollTo(image string) {
	s.t.Helper()
	count, stopWatching := len(s.pods()), s.atMostOneDown()
	s.patch(fmt.Sprintf(`{"spec": {"image": %q}}`, image))
	s.awaitPods(count)
	stopWatching()
	for _, pod := range s.pods() {
		check(s.t, expect(pod.Spec.Containers[0].Image == image, "%s was not upgraded", pod.Name))
	}
}

func (s *site) explain(t testing.TB) {
	for _, command := range []string{
		"get hydra,pods,pvc,services -o wide",
		"get events --field-selector involvedObject.kind=HydraFederation",
		"logs --selector hydra.ndn.io/federation --all-containers --prefix --tail 15 --ignore-errors",
		"logs --namespace " + operatorNamespace + " deployment/hydra-operator --tail 40",
	} {
		output, err := s.try("", strings.Fields(command)...)
		t.Logf("kubectl %s (%v)\n%s", command, err, output)
	}
}
