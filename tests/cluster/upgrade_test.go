package cluster

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const (
	firstRelease      = "../../target/first-release"
	firstReleaseImage = "localhost/hydra:first-release"
)

// This test replaces the operator and the CRD, so it does not run in parallel with any other.
func TestFirstReleaseIsUpgradedUnderAReader(t *testing.T) {
	needsThrowaway(t, "have the first release's image")
	if _, err := os.Stat(filepath.Join(firstRelease, "hydra-operator")); err != nil {
		t.Skip("needs the first release: run tests/build-first-release")
	}
	must(t, "helm", "uninstall", "hydra", "--namespace", operatorNamespace)
	must(t, "kubectl", "delete", "crd", federations.GroupResource().String())
	changeRelease(t, filepath.Join(firstRelease, "charts/hydra-operator"), 1, imageValues(firstReleaseImage))

	s := newSite(t, "first")
	s.apply(manifestAt(t, filepath.Join(firstRelease, "examples/federation.yaml"), quickLiveness))
	before := s.settle()
	l := s.laptop()
	old := *l
	old.program = filepath.Join(firstRelease, "hydra")
	old.insert("/reads", 8)
	s.awaitFiles(8)
	volumes := s.ids("pvc")
	stopOldReader, stopNewReader := old.keepReading(), l.keepReading()

	s.step("upgrading the operator alone restarts no pod", func() {
		containers := func() (ids []string) {
			for _, pod := range s.pods() {
				check(s.t, expect(isUp(pod), "%s is not up", pod.Name))
				for _, container := range append(pod.Status.InitContainerStatuses, pod.Status.ContainerStatuses...) {
					ids = append(ids, container.ContainerID)
				}
			}
			return ids
		}
		running := containers()
		check(s.t, install(chart))
		awaitOperators(s.t, 1)
		// Only the new operator reports releases. By the time that it does, it has decided for every pod whether to
		// restart it.
		eventually(s.t, func() error {
			nodes := s.kubectl("get", "hydra", s.name, "-o", "jsonpath={.status.releases[*].release}")
			return expect(len(strings.Fields(nodes)) == 4, "the releases are %q", nodes)
		})
		s.awaitPasses(3)
		after := s.settle()
		check(s.t, expect(slices.Equal(containers(), running), "a container was restarted"))
		check(s.t, expect(after.Endpoint == before.Endpoint && after.Anchor == before.Anchor, "the status was %+v and is %+v", before, after))
		l.insert("/mixed", 2)
	})
	s.step("a pod that the new operator makes runs the old image", func() {
		s.kubectl("delete", "pod", "genomics-main-3")
		s.awaitPods(5)
		runs := s.pod("genomics-main-3").Spec.Containers[0].Image
		check(s.t, expect(runs == firstReleaseImage, "it runs %s", runs))
	})
	s.step("the pods roll to the new image", func() { s.rollTo(image) })
	stopOldReader()
	stopNewReader()

	check(t, expect(s.ids("pvc") == volumes, "a volume was replaced"))
	l.insert("/after", 2)
	l.awaitCopies(3)
	l.verify()
}
