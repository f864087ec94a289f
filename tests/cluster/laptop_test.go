package cluster

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
)

// laptop is a user outside the cluster, who remembers the bytes of every file that was inserted.
type laptop struct {
	*site
	folder string
	files  map[string][]byte
}

// laptop takes the admin's settings by the documented step.
func (s *site) laptop() *laptop {
	s.t.Helper()
	l := &laptop{s, s.t.TempDir(), map[string][]byte{}}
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
	return run("", outside(append([]string{"env", settings, "hydra"}, arguments...)...)...)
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

// noise is bytes that depend on a name and share no chunk with any other's.
func noise(name string, size int) []byte {
	content := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(name))).Read(content)
	return content
}

// insert stores so many files, enough of them for every node to get some.
func (l *laptop) insert(prefix string, count int, flags ...string) {
	l.t.Helper()
	for n := range count {
		name := fmt.Sprintf("%s/%d", prefix, n)
		check(l.t, l.tryInsert(name, noise(name, 300_000+n), flags...))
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

// awaitCopies waits until every file has this many live holders, and returns them. Nodes whose names match
// gone do not count: the others take three heartbeats to miss them.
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

// portForward runs kubectl port-forward to the shared face until the test ends, and returns its local address.
func (s *site) portForward(where func(...string) []string) string {
	s.t.Helper()
	command := where("kubectl", "--namespace", s.namespace, "port-forward", "service/"+s.name, ":6363")
	process := exec.Command(command[0], command[1:]...)
	stdout, err := process.StdoutPipe()
	check(s.t, err)
	check(s.t, process.Start())
	s.t.Cleanup(func() { _ = process.Process.Kill(); _ = process.Wait() })
	line, err := bufio.NewReader(stdout).ReadString('\n')
	check(s.t, err)
	return regexp.MustCompile(`127\.0\.0\.1:\d+`).FindString(line)
}
