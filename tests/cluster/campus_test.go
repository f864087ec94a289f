package cluster

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

// exampleAsWritten is a file of examples/ with nothing changed but the forwarder that the suite was told to use.
func exampleAsWritten(t testing.TB, file string, patches ...string) string {
	t.Helper()
	text, err := os.ReadFile("../../examples/" + file)
	check(t, err)
	if nfdImage == "" {
		patches = append(patches, `{"spec": {"forwarder": "Builtin"}}`)
	}
	return merged(t, string(text), patches...)
}

// applyUntilCleanup makes objects that belong to no namespace, and deletes them when the test ends.
func applyUntilCleanup(t testing.TB, manifest string) {
	t.Helper()
	_, err := run(manifest, "kubectl", "apply", "-f", "-")
	check(t, err)
	t.Cleanup(func() { _, _ = run(manifest, "kubectl", "delete", "-f", "-") })
}

// awaitWords waits until a condition has this reason, and a message with all of these words in it.
func (s *site) awaitWords(kind, reason string, words ...string) {
	s.t.Helper()
	eventually(s.t, func() error {
		message := s.awaitCondition(kind, reason)
		for _, word := range words {
			if !strings.Contains(message, word) {
				return fmt.Errorf("%q is not in %q", word, message)
			}
		}
		s.t.Log(reason+":", message)
		return nil
	})
}

// This test does not run in parallel with others, because it must turn off the operator that serves every namespace.
func TestNamespaceAdminInstallsUnderAQuota(t *testing.T) {
	check(t, install(chart, "replicas=0", "crd.install=false"))
	t.Cleanup(func() { check(t, install(chart)) })
	roles, err := os.ReadFile("../../crds/roles.yaml")
	check(t, err)
	applyUntilCleanup(t, string(roles))

	s := newSite(t, "quota")
	s.kubectl("create", "rolebinding", "owner", "--clusterrole", "admin", "--user", "owner")
	s.kubectl("create", "quota", "lab", "--hard", "limits.cpu=1400m,limits.memory=2624Mi,services.loadbalancers=0")
	s.apply(`{"apiVersion": "v1", "kind": "LimitRange", "metadata": {"name": "close"},
		"spec": {"limits": [{"type": "Container", "maxLimitRequestRatio": {"cpu": "1200m", "memory": "1200m"}}]}}`)
	eventually(t, func() error {
		_, err := s.try("", "auth", "can-i", "--as", "owner", "update", "hydrafederations", "--subresource", "finalizers")
		return err
	})
	applyAsOwner := func(manifest string) {
		_, err := s.try(manifest, "apply", "--as", "owner", "-f", "-")
		check(s.t, err)
	}

	s.step("the chart installs with the settings in the example", func() {
		text, err := os.ReadFile("../../examples/quota.yaml")
		check(s.t, err)
		command := []string{"helm", "install", "hydra", chart, "--namespace", s.namespace, "--kube-as-user", "owner",
			"--wait", "--timeout", timeout.String()}
		for _, setting := range regexp.MustCompile(`--set (\S+)`).FindAllStringSubmatch(string(text), -1) {
			command = append(command, "--set", strings.ReplaceAll(setting[1], "=lab", "="+s.namespace))
		}
		must(s.t, append(command, "--set", imageValues(image), "--set", "nfdImage="+nfdImage)...)
	})
	s.step("what the namespace refuses is in the status", func() {
		applyAsOwner(exampleAsWritten(s.t, "federation.yaml"))
		s.awaitWords("Blocked", "RequestFailed", "exceeded quota", "services.loadbalancers")
		applyAsOwner(exampleAsWritten(s.t, "federation.yaml", `{"spec": {"expose": {"type": "ClusterIP"}}}`))
		s.awaitWords("Blocked", "PodRefused", "limit to request ratio")
	})
	s.step("the example for quotas puts it right", func() {
		applyAsOwner(exampleAsWritten(s.t, "quota.yaml"))
		s.awaitPods(5)
		user, face := s.laptop(), "tcp://"+s.portForward(outside)
		user.insert("/quota", 1, "--face", face)
		user.verify("--face", face)
	})
}

func TestStorageMistakeIsPutRightInTheManifest(t *testing.T) {
	t.Parallel()
	s := newSite(t, "class")
	s.kubectl("create", "quota", "lab", "--hard", "limits.cpu=4,limits.memory=4Gi,requests.storage=2Ti")
	manifest := func(storage string) string {
		return example(t, "federation.yaml", `{"spec": {"copies": 1, "pools": [{"name": "main", "nodes": 1, "storage": `+storage+`}]}}`)
	}
	refusal := func(storage string) string {
		_, err := s.try(manifest(storage), "apply", "-f", "-")
		return fmt.Sprint(err)
	}

	s.step("a class that does not exist is named, and can be edited", func() {
		s.apply(manifest(`{"size": "1Ti", "className": "fsat"}`))
		s.awaitWords("Blocked", "VolumeNotProvided", `"fsat" not found`, "genomics-main-0", "0/")
		s.apply(manifest(`{"size": "200Mi", "className": "fast"}`))
		eventually(s.t, func() error {
			claim, err := s.try("", "get", "pvc", "data-genomics-main-0", "-o", "jsonpath={..storageClassName} {..requests.storage}")
			return expect(claim == "fast 200Mi", "the claim asks for %s (%v)", claim, err)
		})
	})
	s.step("a new resource replaces the unbound claim, and its pods get the limits that the quota demands", func() {
		s.kubectl("delete", "hydra", s.name, "--cascade=foreground")
		s.apply(manifest(`{"size": "200Mi"}`))
		s.awaitPods(2)
	})
	s.step("a size that the quota refuses can be taken back", func() {
		s.apply(manifest(`{"size": "5Ti"}`))
		s.awaitWords("Blocked", "VolumeCannotGrow", "exceeded quota")
		s.apply(manifest(`{"size": "200Mi"}`))
		s.settle()
	})
	s.step("once there is a volume, such edits are refused", func() {
		for storage, reason := range map[string]string{
			`{"size": "200Mi", "className": "fast"}`: "cannot change its storage class",
			`{"size": "100Mi"}`:                      "cannot shrink",
		} {
			found := refusal(storage)
			check(s.t, expect(strings.Contains(found, reason), "%s should be refused with %q: %s", storage, reason, found))
		}
	})
	s.step("Argo CD is told to leave volumes and keys", func() {
		options := s.kubectl("get", "pvc,secrets", "-o", `jsonpath={range .items[*]}{.metadata.annotations.argocd\.argoproj\.io/sync-options};{end}`)
		check(s.t, expect(options == strings.Repeat("Prune=false,Delete=false;", 5), "the options are %s", options))
	})
	s.step("deletionPolicy: Delete restarts no pod and leaves no claim", func() {
		pods := s.ids("pods")
		s.patch(`{"spec": {"deletionPolicy": "Delete"}}`)
		eventually(s.t, func() error {
			owners := s.kubectl("get", "statefulsets", "-o", "jsonpath={..volumeClaimTemplates..ownerReferences..kind}")
			return expect(owners == "HydraFederation HydraFederation", "the templates' owners are %q", owners)
		})
		s.settle()
		check(s.t, expect(s.ids("pods") == pods, "pods were restarted"))
		// The resource may be deleted at the moment at which its pods have no StatefulSet.
		s.patch(`{"spec": {"paused": true}}`)
		s.awaitCondition("Blocked", "Paused")
		s.kubectl("delete", "statefulset", "genomics-main", "--cascade=orphan")
		s.kubectl("delete", "hydra", s.name)
		eventually(s.t, func() error {
			left := s.ids("statefulsets,pods,pvc,secrets")
			return expect(left == "", "these are left: %s", left)
		})
	})
}

func TestBalancerOfK3s(t *testing.T) {
	t.Parallel()
	s := newSite(t, "k3s")
	s.likeK3s()
	applyUntilCleanup(t, `{"apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": "local-path"},
		"provisioner": "hydra.ndn.io/throwaway", "volumeBindingMode": "WaitForFirstConsumer"}`)

	s.apply(exampleAsWritten(t, "k3s.yaml", `{"spec": {"expose": {"perNodeFirstPort": null}}}`))
	s.awaitWords("Progressing", "AwaitingAddress", "perNodeFirstPort")
	s.apply(exampleAsWritten(t, "k3s.yaml"))
	host := strings.TrimSuffix(s.settle().Endpoint, ":6363")
	user := s.laptop()
	user.insert("/k3s", 2)
	for _, port := range []int{6363, 6400, 6402, 6404} {
		user.verify("--face", fmt.Sprint(host, ":", port))
	}
}

func TestBalancerOfACloud(t *testing.T) {
	t.Parallel()
	needsThrowaway(t, "have a balancer of a known class")
	s := newSite(t, "cloud")
	s.apply(exampleAsWritten(t, "cloud-balancer.yaml", pool(2, "200Mi"), `{"spec": {"copies": 2}}`))
	s.awaitWords("Progressing", "AwaitingAddress", "the Service genomics has")

	const address = `{"hydra.ndn.io/test-address": "10.97.250.1"}`
	s.patch(`{"spec": {"expose": {"loadBalancerClass": "hydra.ndn.io/throwaway", "sourceRanges": ["10.0.0.0/8"],
		"perNode": true, "annotations": ` + address + `}}}`)
	s.awaitWords("Blocked", "AddressNotProvided", "in use by another Service")

	s.patch(`{"spec": {"expose": {"annotations": null, "sharedAnnotations": ` + address + `}}}`)
	s.await("at its fixed address", func(now status) bool { return now.Phase == "Running" && now.Endpoint == "tcp://10.97.250.1:6363" })
	user := s.laptop()
	user.insert("/cloud", 2)
	user.verify()
}
