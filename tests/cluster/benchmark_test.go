package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// The time from kubectl apply until kubectl wait returns, for examples/federation.yaml, when the images are already on
// the hosts.
func BenchmarkApplyToReady(b *testing.B) {
	var seconds []float64
	for n := range 5 {
		s := newSite(b, fmt.Sprint("ready-", n))
		manifest := example(b, "federation.yaml")
		began := time.Now()
		s.apply(manifest)
		s.kubectl("wait", "--for=condition=Ready", "hydrafederation/genomics", "--timeout", timeout.String())
		seconds = append(seconds, time.Since(began).Seconds())
		s.kubectl("delete", "namespace", s.namespace)
	}
	slices.Sort(seconds)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(seconds[0], "fastest-s")
	b.ReportMetric(seconds[2], "median-s")
	b.ReportMetric(seconds[4], "slowest-s")
}

// The operator's peak resident memory with 50 running federations, each of two nodes and a NOC.
func BenchmarkOperatorMemory(b *testing.B) {
	needsThrowaway(b, "read the operator's memory")
	s := newSite(b, "fifty")
	// The host has room for a hundred sidecars only if each asks for less than its limit.
	const small = `{"spec": {"copies": 2, "noc": {"resources": {}}, "sidecar": {"resources": {"requests": {"memory": "16Mi", "cpu": "1m"}}}}}`
	for batch := range 10 {
		for n := range 5 {
			s.name = fmt.Sprint("f", batch*5+n)
			s.apply(example(b, "federation.yaml", pool(2, "1Gi"), small, fmt.Sprintf(`{"metadata": {"name": %q}}`, s.name)))
		}
		s.kubectl("wait", "--for=condition=Ready", "hydra", "--all", "--timeout", timeout.String())
	}
	passes := passesDone(b)
	eventually(b, func() error { return expect(passesDone(b) > passes+150, "three rounds of passes are not over") })

	statuses, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, path := range statuses {
		if text, _ := os.ReadFile(path); strings.HasPrefix(string(text), "Name:\thydra-operator\n") {
			for field, unit := range map[string]string{"VmHWM:": "peak-MiB", "RssAnon:": "heap-MiB"} {
				var kibibytes float64
				_, rest, _ := strings.Cut(string(text), field)
				_, err := fmt.Sscan(rest, &kibibytes)
				check(b, err)
				b.ReportMetric(kibibytes/1024, unit)
			}
			b.ReportMetric(0, "ns/op")
			return
		}
	}
	b.Fatal("no operator process was found")
}
