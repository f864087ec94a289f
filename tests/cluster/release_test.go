package cluster

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	audit "k8s.io/apiserver/pkg/apis/audit/v1"
)

// createNamespace makes a namespace that admits only pods of the restricted Pod Security level.
func createNamespace(name string) error {
	labels := map[string]string{"pod-security.kubernetes.io/enforce": "restricted"}
	namespace := core.Namespace{ObjectMeta: meta.ObjectMeta{Name: name, Labels: labels}}
	_, err := kube.CoreV1().Namespaces().Create(ctx, &namespace, meta.CreateOptions{})
	return err
}

func imageValues(image string) string {
	colon := strings.LastIndex(image, ":")
	return "image.repository=" + image[:colon] + ",image.tag=" + image[colon+1:]
}

// install installs or upgrades the operator's release.
func install(chart string, values ...string) error {
	command := []string{"helm", "upgrade", "--install", "hydra", chart, "--namespace", operatorNamespace,
		"--wait", "--timeout", timeout.String(), "--reset-values", "--set", imageValues(image), "--set", "nfdImage=" + nfdImage}
	for _, value := range values {
		command = append(command, "--set", value)
	}
	_, err := run("", command...)
	return err
}

// changeRelease upgrades the release until the test ends, and waits until the earlier operators are gone.
func changeRelease(t testing.TB, from string, replicas int, values ...string) {
	t.Helper()
	check(t, install(from, values...))
	t.Cleanup(func() { check(t, install(chart)) })
	awaitOperators(t, replicas)
}

func awaitOperators(t testing.TB, count int) {
	t.Helper()
	eventually(t, func() error {
		pods, err := kube.CoreV1().Pods(operatorNamespace).List(ctx, meta.ListOptions{})
		check(t, err)
		return expect(len(pods.Items) == count, "%d operator pods, not %d", len(pods.Items), count)
	})
}

// leader is the name of the pod that holds the lease.
func leader(t testing.TB) (pod string) {
	t.Helper()
	eventually(t, func() error {
		lease, err := kube.CoordinationV1().Leases(operatorNamespace).Get(ctx, "hydra-operator", meta.GetOptions{})
		if err != nil || lease.Spec.HolderIdentity == nil {
			return expect(false, "nobody holds the lease: %v", err)
		}
		pod, _, _ = strings.Cut(*lease.Spec.HolderIdentity, "_")
		return nil
	})
	return pod
}

// operatorWrites is every write that an operator has asked for in a namespace, whether or not it changed anything.
func operatorWrites(t testing.TB, namespace string) (writes []audit.Event) {
	t.Helper()
	log, err := os.ReadFile(filepath.Join(os.Getenv("HYDRA_TEST_WORK"), "logs/audit.log"))
	check(t, err)
	for line := range strings.Lines(string(log)) {
		var event audit.Event
		// The last line may be half written.
		if json.Unmarshal([]byte(line), &event) == nil && event.ObjectRef != nil &&
			event.ObjectRef.Namespace == namespace && strings.Contains(event.User.Username, operatorNamespace) {
			writes = append(writes, event)
		}
	}
	return writes
}
