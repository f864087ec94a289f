package cluster

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// laptop is a user outside the cluster, who remembers the bytes of every file that was inserted.
type laptop struct {
	*site
	folder string
	files  map[string][]byte
	// The hydra command to run, if not the one on PATH.
	program string
}

// laptop returns a user who has the admin's settings, copied with the command that the manual gives.
func (s *site) laptop() *laptop {
	s.t.Helper()
	l := &laptop{site: s, folder: s.t.TempDir(), files: map[string][]byte{}}
	l.takeSettings()
	return l
}

func (l *laptop) takeSettings() {
	l.t.Helper()
	must(l.t, "bash", "-o", "pipefail", "-c", fmt.Sprintf(
		`cd %s && kubectl -n %s get secret %s-admin -o 'jsonpath={.data.settings\.tar}' | base64 -d | tar x`,
		l.folder, l.namespace, l.name))
}

func (l *laptop) tryHydra(arguments ...string) (string, error) {
	settings := "HYDRA_CONFIG=" + filepath.Join(l.folder, l.name, "client.yaml")
	return run("", outside(append([]string{"env", settings, cmp.Or(l.program, "hydra")}, arguments...)...)...)
}

func (l *laptop) hydra(arguments ...string) string {
	l.t.Helper()
	output, err := l.tryHydra(arguments...)
	check(l.t, err)
	return output
}

func (l *laptop) tryInsert(name string, content []byte, flags ...string) error {
	path := filepath.Join(l.folder, "upload")
	check(l.t, os.WriteFile(path, content, 0o600))
	_, err := l.tryHydra(append([]string{"insert", path, name, "--wait", "all"}, flags...)...)
	if err == nil {
		l.files[name] = content
	}
	return err
}

// randomBytes returns bytes that depend only on the name. The bytes for two names share no chunk.
func randomBytes(name string, size int) []byte {
	content := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(name))).Read(content)
	return content
}

// insert stores count files. Pass a count that is large enough for every node to get some.
func (l *laptop) insert(prefix string, count int, flags ...string) {
	l.t.Helper()
	for n := range count {
		name := fmt.Sprintf("%s/%d", prefix, n)
		check(l.t, l.tryInsert(name, randomBytes(name, 300_000+n), flags...))
	}
}

func (l *laptop) read(name string, flags ...string) error {
	content, err := l.tryHydra(append([]string{"fetch", name, "-"}, flags...)...)
	if err != nil {
		return err
	}
	return expect(bytes.Equal([]byte(content), l.files[name]), "%s came back changed", name)
}

// verify reads every file, and checks that the catalogue has no other.
func (l *laptop) verify(flags ...string) {
	l.t.Helper()
	l.awaitFiles(len(l.files))
	for name := range l.files {
		check(l.t, l.read(name, flags...))
	}
	listed, err := l.holders(flags...)
	check(l.t, err)
	check(l.t, expect(len(listed) == len(l.files), "%d files were stored, but these are listed: %v", len(l.files), listed))
}

func (l *laptop) holders(flags ...string) (map[string][]string, error) {
	output, err := l.tryHydra(append([]string{"query", "files", "--json"}, flags...)...)
	if err != nil {
		return nil, err
	}
	var files []struct {
		Name    string
		Holders []string
	}
	holders := map[string][]string{}
	err = json.Unmarshal([]byte(output), &files)
	for _, file := range files {
		holders[file.Name] = slices.Sorted(slices.Values(file.Holders))
	}
	return holders, err
}

// awaitCopies waits until every file has this many live holders, and returns them. A node whose name matches a pattern
// in gone is not counted, since the other nodes take three heartbeats to notice that it is gone.
func (l *laptop) awaitCopies(copies int, gone ...string) (holders map[string][]string) {
	l.t.Helper()
	eventually(l.t, func() (err error) {
		if holders, err = l.holders(); err != nil {
			return err
		}
		for name := range l.files {
			for _, pattern := range gone {
				holders[name] = slices.DeleteFunc(holders[name], regexp.MustCompile(pattern).MatchString)
			}
			if len(holders[name]) < copies {
				return fmt.Errorf("%s is held by %v", name, holders[name])
			}
		}
		return nil
	})
	return holders
}

// keepDoing repeats some work in the background, and fails the test each time that the work fails. The function
// that it returns waits for three more rounds, so that work which is stalled for good cannot pass, and then stops it.
func (l *laptop) keepDoing(what string, pause time.Duration, work func(round int) error) (stop func()) {
	t := l.t
	var rounds atomic.Int64
	var slowest time.Duration
	end := repeat(t, pause, func() {
		began := time.Now()
		if err := work(int(rounds.Load())); err != nil {
			t.Errorf("one of the %s, begun at %s, failed: %v", what, began.Format(time.TimeOnly), err)
		}
		slowest = max(slowest, time.Since(began))
		rounds.Add(1)
	})
	return sync.OnceFunc(func() {
		enough := rounds.Load() + 3
		eventually(t, func() error { return expect(rounds.Load() >= enough, "the %s are stalled", what) })
		end()
		t.Logf("%d %s, of which the slowest took %.1f s", rounds.Load(), what, slowest.Seconds())
	})
}

// keepReading reads the small files that are there now, one after another, until it is stopped.
func (l *laptop) keepReading() (stop func()) {
	reader := *l
	reader.files = maps.Clone(l.files)
	maps.DeleteFunc(reader.files, func(_ string, content []byte) bool { return len(content) > 1<<20 })
	names := slices.Sorted(maps.Keys(reader.files))
	return l.keepDoing("reads", 200*time.Millisecond, func(round int) error { return reader.read(names[round%len(names)]) })
}

// keepInserting inserts new files under a prefix, with no flags, until it is stopped. Then the laptop remembers them.
func (l *laptop) keepInserting(prefix string) (stop func()) {
	path, inserted := filepath.Join(l.t.TempDir(), "upload"), map[string][]byte{}
	end := l.keepDoing("inserts", 2*time.Second, func(round int) error {
		name := fmt.Sprint(prefix, "/", round)
		content := randomBytes(name, 100_000)
		if err := os.WriteFile(path, content, 0o600); err != nil {
			return err
		}
		_, err := l.tryHydra("insert", path, name)
		if err == nil {
			inserted[name] = content
		}
		return err
	})
	return func() {
		end()
		maps.Copy(l.files, inserted)
	}
}

// portForward runs kubectl port-forward to the shared Service until the test ends, and returns the local address of
// the first port. With no ports given, it forwards a free one to the shared face.
func (s *site) portForward(where func(...string) []string, ports ...string) string {
	s.t.Helper()
	if len(ports) == 0 {
		ports = []string{":6363"}
	}
	command := where(append([]string{"kubectl", "--namespace", s.namespace, "port-forward", "service/" + s.name}, ports...)...)
	process := exec.Command(command[0], command[1:]...)
	stdout, err := process.StdoutPipe()
	check(s.t, err)
	check(s.t, process.Start())
	s.t.Cleanup(func() { _ = process.Process.Kill(); _ = process.Wait() })
	line, err := bufio.NewReader(stdout).ReadString('\n')
	check(s.t, err)
	return regexp.MustCompile(`127\.0\.0\.1:\d+`).FindString(line)
}
