package cluster

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// A bacterial genome, from Debian's kleborate-examples.
const genomes = "/usr/share/doc/kleborate/examples/data/*.fna.xz"

func needsPrograms(t testing.TB, names ...string) {
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			t.Skip("needs " + name + " on PATH")
		}
	}
}

func TestUDPAndWebSocketServeFilesAndNoManagement(t *testing.T) {
	t.Parallel()
	found, _ := filepath.Glob(genomes)
	if len(found) == 0 {
		t.Skip("needs Debian's kleborate-examples")
	}
	genome, err := os.ReadFile(found[0])
	check(t, err)
	s := startSite(t, "faces", pool(2, "200Mi"),
		fmt.Sprintf(`{"spec": {"copies": 1, "expose": {"webSocket": true, "udp": %t}}}`, nfdImage != ""))
	user := s.laptop()
	check(t, user.tryInsert("/lab/genome", genome))
	s.awaitFiles(1)
	face := func(scheme string) string {
		for face := range strings.FieldsSeq(s.kubectl("get", "hydra", s.name, "-o", "jsonpath={.status.faces[*]}")) {
			if strings.HasPrefix(face, scheme) {
				return face
			}
		}
		s.t.Fatalf("the status has no %s face", scheme)
		return ""
	}

	s.step("NDNts fetches from a page in Chromium", func() {
		needsPrograms(s.t, "chromium", "playwright")
		digest := must(s.t, outside("python3", "../browser/fetch.py", face("ws"), "/hydra/lab/genome", "--timeout", "300")...)
		check(s.t, expect(strings.TrimSpace(digest) == fmt.Sprintf("%x", sha256.Sum256(genome)), "the page got %s", digest))
	})
	s.step("the WebSocket takes no management, even from loopback", func() {
		here := func(command ...string) []string { return command }
		for _, address := range []string{strings.TrimPrefix(face("ws"), "ws://"), s.portForward(here, ":9696")} {
			check(s.t, expect(s.answers("ws", address, "/hydra/query/nodes"), "%s answers nothing at all", address))
			check(s.t, expect(!s.answers("ws", address, managementName), "%s accepts management", address))
		}
	})
	s.step("ndnget fetches over UDP, which takes no management", func() {
		if nfdImage == "" {
			s.t.Skip("needs HYDRA_TEST_NFD_IMAGE")
		}
		needsPrograms(s.t, "nfd", "nfdc", "ndnget")
		address := strings.TrimPrefix(face("udp"), "udp://")
		check(s.t, expect(s.answers("udp", address, "/hydra/query/nodes"), "%s answers nothing at all", address))
		check(s.t, expect(!s.answers("udp", address, managementName), "%s accepts management", address))

		ndn := s.startOwnNFD()
		must(s.t, ndn("nfdc", "face", "create", face("udp"))...)
		must(s.t, ndn("nfdc", "route", "add", "/hydra", face("udp"))...)
		check(s.t, expect(must(s.t, ndn("ndnget", "/hydra/lab/genome")...) == string(genome), "ndnget got other bytes"))
	})
}

func TestTroubleWithAnUplinkIsInTheStatus(t *testing.T) {
	t.Parallel()
	s := newSite(t, "uplink")
	s.apply(example(t, "federation.yaml", pool(1, "200Mi"),
		`{"spec": {"copies": 1, "uplinks": ["tcp://127.0.0.1:1"], "uplinkIdentity": {"secretName": "tpyo"}}}`))
	s.awaitWords("Blocked", "PodCannotStart", `secret "tpyo" not found`)

	// The admin's Secret holds a key and a certificate under the right names, and nothing listens at the uplink.
	s.patch(`{"spec": {"uplinkIdentity": {"secretName": "genomics-admin"}}}`)
	s.awaitWords("UplinkRefused", "NoRouteTaken", "127.0.0.1:1")
	s.settle()
}

// startOwnNFD runs an NFD on the laptop, since NDN tools reach UDP faces only through one. It returns a function
// that makes a command use it.
func (s *site) startOwnNFD() func(...string) []string {
	folder, err := os.MkdirTemp("", "nfd")
	check(s.t, err)
	s.t.Cleanup(func() { _ = os.RemoveAll(folder) })
	socket, settings := filepath.Join(folder, "nfd.sock"), filepath.Join(folder, "nfd.conf")
	check(s.t, os.WriteFile(settings, fmt.Appendf(nil, `
face_system { unix { path %s } udp { listen no mcast no } }
authorizations { authorize { certfile any privileges { faces "" fib "" } } }
rib { localhost_security { trust-anchor { type any } } }
`, socket), 0o600))
	// Keychains stay in memory. NFD aborts if nfdc is making the same one on disk at that moment.
	environment := []string{
		"env", "HOME=" + folder, "NDN_CLIENT_TRANSPORT=unix://" + socket,
		"NDN_CLIENT_PIB=pib-memory:", "NDN_CLIENT_TPM=tpm-memory:",
	}
	ndn := func(command ...string) []string { return outside(slices.Concat(environment, command)...) }
	command := ndn("nfd", "--config", settings)
	process := exec.Command(command[0], command[1:]...)
	var log strings.Builder
	process.Stderr = &log
	check(s.t, process.Start())
	ended := make(chan struct{})
	go func() { _ = process.Wait(); close(ended) }()
	s.t.Cleanup(func() { _ = process.Process.Kill(); <-ended })
	eventually(s.t, func() error {
		select {
		case <-ended:
			check(s.t, fmt.Errorf("the laptop's NFD ended with %v: %s", process.ProcessState, log.String()))
		default:
		}
		_, err := run("", ndn("nfdc", "status")...)
		return err
	})
	return ndn
}
