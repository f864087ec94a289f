package cluster

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// The oldest Kubernetes that the docs name.
const oldestVersion = "v1.30."

// Only an API server of that version runs, so the chart's objects are stored and no pod starts.
func TestOldestKubernetesAdmitsTheChartAndTheExamples(t *testing.T) {
	t.Parallel()
	needsThrowaway(t, "start another API server")
	programs := filepath.Join(os.Getenv("HYDRA_TEST_WORK"), "oldest/bin")
	for _, program := range []string{"kube-apiserver", "kubectl"} {
		if _, err := os.Stat(filepath.Join(programs, program)); err != nil {
			t.Skipf("needs %s of Kubernetes %sx in %s, where .ci/cluster puts it with micromamba", program, oldestVersion, programs)
		}
	}
	server := startAPIServer(t, filepath.Join(programs, "kube-apiserver"))
	kubectl := func(stdin string, arguments ...string) (string, error) {
		return run(stdin, append([]string{"env", server, filepath.Join(programs, "kubectl")}, arguments...)...)
	}
	eventually(t, func() error {
		_, err := kubectl("", "get", "namespace", "default")
		return err
	})
	versions, err := kubectl("", "version")
	check(t, expect(strings.Count(versions, "Version: "+oldestVersion) == 2, "the versions are %s (%v)", versions, err))

	must(t, "env", server, "helm", "install", "hydra", chart)
	_, err = kubectl("", "wait", "--for=condition=Established", "crd/"+federations.GroupResource().String())
	check(t, err)

	admitted := 0
	check(t, filepath.WalkDir("../../examples", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		if _, err := kubectl("", "apply", "--dry-run=server", "--validate=strict", "-f", path); err != nil {
			t.Error(err)
		}
		admitted++
		return nil
	}))
	check(t, expect(admitted > 0, "no example was found"))
	checkWrongManifestsAreRefused(t, kubectl)
}

// startAPIServer runs a second API server until the test ends, and returns the KUBECONFIG setting for it.
// It shares the throwaway cluster's etcd, under a prefix of its own, and its credentials.
func startAPIServer(t *testing.T, program string) string {
	const port = "6444"
	state := func(file string) string { return filepath.Join(throwaway, file) }
	log, err := os.Create(filepath.Join(os.Getenv("HYDRA_TEST_WORK"), "logs/oldest-apiserver.log"))
	check(t, err)
	defer log.Close()
	setting := func(path string) string {
		return must(t, "kubectl", "get", "--namespace", "default", "endpointslice/kubernetes", "-o", "jsonpath="+path)
	}
	services := map[string]string{"IPv4": "10.96.0.0/16", "IPv6": "fd00:96::/112"}[setting("{.addressType}")]
	process := exec.Command(program, "--secure-port", port, "--advertise-address", setting("{.endpoints[0].addresses[0]}"),
		"--etcd-servers", "http://127.0.0.1:2379", "--etcd-prefix", "/oldest", "--service-cluster-ip-range", services,
		"--tls-cert-file", state("api.crt"), "--tls-private-key-file", state("api.key"),
		"--token-auth-file", state("tokens.csv"), "--authorization-mode", "RBAC",
		"--service-account-issuer", "https://kubernetes.default.svc",
		"--service-account-key-file", state("api.crt"), "--service-account-signing-key-file", state("api.key"))
	process.Stderr = log
	check(t, process.Start())
	t.Cleanup(func() { _ = process.Process.Kill(); _ = process.Wait() })

	config, err := os.ReadFile(state("kubeconfig"))
	check(t, err)
	path := filepath.Join(t.TempDir(), "kubeconfig")
	check(t, os.WriteFile(path, []byte(strings.Replace(string(config), ":6443", ":"+port, 1)), 0o600))
	return fmt.Sprint("KUBECONFIG=", path)
}
