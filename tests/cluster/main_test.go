// The cluster suite: the chart, the operator and real nodes on a real Kubernetes cluster. Start it with ./run.
package cluster

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/tools/clientcmd"
)

const (
	chart             = "../../charts/hydra-operator"
	operatorNamespace = "hydra-test-operator"
)

var (
	image     = os.Getenv("HYDRA_TEST_IMAGE")
	nextImage = os.Getenv("HYDRA_TEST_NEXT_IMAGE")
	nfdImage  = os.Getenv("HYDRA_TEST_NFD_IMAGE")
	// The throwaway cluster's state folder; empty on any other cluster.
	throwaway = os.Getenv("HYDRA_TEST_THROWAWAY")

	// How long anything may take before it counts as a failure.
	timeout time.Duration
	long    bool

	ctx     = context.Background()
	kube    *kubernetes.Clientset
	untyped *dynamic.DynamicClient

	// The error that stopped a case, by the case's name.
	failures sync.Map
)

func TestMain(m *testing.M) {
	flag.DurationVar(&timeout, "patience", 6*time.Minute, "how long to wait for any one thing")
	flag.BoolVar(&long, "long", false, "also run the cases for which CI has no time")
	flag.Parse()
	kubeconfig := os.Getenv("HYDRA_TEST_KUBECONFIG")
	if kubeconfig == "" || image == "" || nextImage == "" {
		log.Fatal("set HYDRA_TEST_KUBECONFIG, HYDRA_TEST_IMAGE and HYDRA_TEST_NEXT_IMAGE, or none of them and use ./run")
	}
	// kubectl and helm must never fall back to the user's own context.
	os.Setenv("KUBECONFIG", kubeconfig)
	config, err := clientcmd.BuildConfigFromFlags("", kubeconfig)
	if err != nil {
		log.Fatal(err)
	}
	config.QPS, config.Burst = 200, 400
	kube, untyped = kubernetes.NewForConfigOrDie(config), dynamic.NewForConfigOrDie(config)

	if err := createNamespace(operatorNamespace); err != nil {
		log.Fatal(err)
	}
	if err := install(chart); err != nil {
		log.Fatal(err)
	}
	m.Run()
	defer printFailures()
	for _, cleanup := range [][]string{
		{"helm", "uninstall", "hydra", "--namespace", operatorNamespace},
		{"kubectl", "delete", "namespace", operatorNamespace},
	} {
		if _, err := run("", cleanup...); err != nil {
			log.Print(err)
		}
	}
}

// run returns a command's standard output. If the command fails, the error includes its standard error.
func run(stdin string, command ...string) (string, error) {
	limit, cancel := context.WithTimeout(ctx, timeout+10*time.Second)
	defer cancel()
	var stdout, stderr bytes.Buffer
	process := exec.CommandContext(limit, command[0], command[1:]...)
	process.Stdin, process.Stdout, process.Stderr = strings.NewReader(stdin), &stdout, &stderr
	if err := process.Run(); err != nil {
		return stdout.String(), fmt.Errorf("%s: %w: %s", strings.Join(command, " "), err, stderr.String())
	}
	return stdout.String(), nil
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		failures.Store(t.Name(), err)
		t.Fatal(err)
	}
}

// printFailures repeats why each case stopped, since that is hard to find among the logs of pods and of other cases.
func printFailures() {
	failures.Range(func(name, err any) bool {
		fmt.Printf("%s stopped: %v\n", name, err)
		return true
	})
}

func must(t testing.TB, command ...string) string {
	t.Helper()
	output, err := run("", command...)
	check(t, err)
	return output
}

// eventually waits until attempt returns no error, and fails with the last one if that takes too long.
func eventually(t testing.TB, attempt func() error) {
	t.Helper()
	deadline := time.Now().Add(timeout)
	for err := attempt(); err != nil; err = attempt() {
		if time.Now().After(deadline) {
			check(t, fmt.Errorf("still, after %v: %w", timeout, err))
		}
		time.Sleep(300 * time.Millisecond)
	}
}

// expect returns nil if ok is true, and otherwise an error with the formatted message.
func expect(ok bool, format string, arguments ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, arguments...)
}

func needsThrowaway(t testing.TB, why string) {
	if throwaway == "" {
		t.Skip("needs the throwaway cluster, to " + why)
	}
}

func needsLong(t testing.TB) {
	if !long {
		t.Skip("a long case: pass -long")
	}
}

// outside wraps a command so that it runs outside the cluster, where no pod address can be reached.
func outside(command ...string) []string {
	if throwaway == "" {
		return command
	}
	return append([]string{"ip", "netns", "exec", "laptop"}, command...)
}
