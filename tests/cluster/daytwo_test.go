package cluster

import (
	"fmt"
	"os"
	"reflect"
	"strings"
	"syscall"
	"testing"

	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/errors"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func TestFederationHealsItself(t *testing.T) {
	t.Parallel()
	s := startSite(t, "heal", pool(4, "1Gi"), quickLiveness, `{"spec": {"expose": {"type": "NodePort", "perNode": true}}}`)
	l := s.laptop()
	l.insert("/reads", 8)

	s.step("a bad image and a revert cost one pod at most, and move no data", func() {
		holders, volumes := l.awaitCopies(3), s.ids("pvc")
		stop := s.atMostOneDown()
		s.patch(`{"spec": {"image": "localhost/hydra:missing"}}`)
		eventually(s.t, func() error {
			message := s.awaitCondition("Progressing", "Upgrading")
			return expect(strings.Contains(message, "ImagePullBackOff"), "it says %q", message)
		})
		l.verify()
		s.patch(fmt.Sprintf(`{"spec": {"image": %q}}`, image))
		s.awaitPods(5)
		stop()
		check(s.t, expect(reflect.DeepEqual(holders, l.awaitCopies(3)) && s.ids("pvc") == volumes, "data moved"))
	})
	s.step("the disruption budget lets one pod go and not two", func() {
		evict := func(pod string) error {
			// With retries, client-go would keep trying until the eviction is allowed, and the refusal would not be
			// seen.
			return kube.CoreV1().RESTClient().Post().Namespace(s.namespace).Resource("pods").Name(pod).SubResource("eviction").
				Body(&policy.Eviction{ObjectMeta: meta.ObjectMeta{Name: pod}}).MaxRetries(0).Do(ctx).Error()
		}
		eventually(s.t, func() error { return evict("genomics-main-0") })
		err := evict("genomics-main-1")
		check(s.t, expect(errors.IsTooManyRequests(err), "the second eviction gave %v", err))
		s.awaitPods(5)
	})
	s.step("a node whose disk is lost is replaced after the set time", func() {
		needsThrowaway(s.t, "take a disk away")
		disk := s.disk("genomics-main-2")
		check(s.t, syscall.Unmount(disk, syscall.MNT_DETACH))
		check(s.t, os.Remove(disk))
		s.kubectl("delete", "pod", "genomics-main-2")
		s.patch(`{"spec": {"replaceAfter": "20s"}}`)
		eventually(s.t, func() error {
			events := s.kubectl("get", "events", "--field-selector", "reason=NodeReplaced")
			return expect(strings.Contains(events, "genomics-main-2"), "events: %s", events)
		})
		s.patch(`{"spec": {"replaceAfter": "30m"}}`)
		s.awaitPods(5)
		l.awaitCopies(3)
		l.verify()
	})
	s.step("a NOC deleted with its volume takes the policy back from the nodes", func() {
		l.hydra("admin", "invite", "bob@example.edu", "/newt")
		noc, err := s.view("genomics-noc-0")
		check(s.t, err)
		s.awaitViews("on the NOC's policy", func(now view) bool { return now.PolicyVersion == noc.PolicyVersion })
		s.kubectl("delete", "pvc/data-genomics-noc-0", "pod/genomics-noc-0")
		s.awaitPods(5)
		eventually(s.t, func() error {
			users, err := l.tryHydra("admin", "users")
			return expect(strings.Contains(users, "/newt"), "the users are %s (%v)", users, err)
		})
	})
	s.step("a removed pool is drained into its successor, through forwarders alone", func() {
		s.patch(strings.Replace(pool(3, "1Gi"), `"main"`, `"next"`, 1))
		s.patch(`{"spec": {"dataPath": "Forwarder"}}`)
		s.awaitPods(4)
		left := s.ids("statefulsets,pvc,services")
		check(s.t, expect(!strings.Contains(left, "main"), "left behind: %s", left))
		l.takeSettings()
		l.awaitCopies(3, `-main-`)
		l.verify()
	})
}

func TestVolumesAndAnchor(t *testing.T) {
	t.Parallel()
	const single = `{"spec": {"copies": 1}}`
	s := startSite(t, "grow", pool(1, "96Mi"), single, quickLiveness)
	l := s.laptop()

	s.step("a full volume grows, with no restart", func() {
		const size = 8 << 20
		var full error
		for n := 0; n < 13 && full == nil; n++ {
			name := fmt.Sprint("/fill/", n)
			full = l.tryInsert(name, randomBytes(name, size))
		}
		check(s.t, expect(full != nil && len(l.files) > 0, "%d files fit, and then: %v", len(l.files), full))
		s.t.Log(full)
		pods := s.ids("pods")
		s.patch(pool(1, "200Mi"))
		s.settle()
		eventually(s.t, func() error { return l.tryInsert("/more", randomBytes("/more", 3*size)) })
		check(s.t, expect(s.ids("pods") == pods, "a pod was restarted"))
		l.verify()
	})
	s.step("an upgrade that would take the only copy away is blocked", func() {
		pods := s.ids("pods")
		s.patch(`{"spec": {"logLevel": "Debug"}}`)
		s.awaitCondition("Blocked", "FilesAtRisk")
		check(s.t, expect(s.ids("pods") == pods, "a pod was restarted"))
		s.patch(`{"spec": {"logLevel": "Info"}}`)
	})

	fingerprint := s.settle().Anchor
	secrets := kube.CoreV1().Secrets(s.namespace)
	anchor, err := secrets.Get(ctx, "genomics-anchor", meta.GetOptions{})
	check(t, err)
	restore := func(namespace, name string) {
		backup := &core.Secret{ObjectMeta: meta.ObjectMeta{Name: name}, Data: anchor.Data}
		_, err := kube.CoreV1().Secrets(namespace).Create(ctx, backup, meta.CreateOptions{})
		check(s.t, err)
	}
	s.step("a lost anchor is never replaced by a new one", func() {
		s.kubectl("delete", "secret", anchor.Name)
		s.patch(`{"spec": {"replaceAfter": "1h"}}`)
		s.awaitCondition("Blocked", "AnchorUnusable")
		_, err := secrets.Get(ctx, anchor.Name, meta.GetOptions{})
		check(s.t, expect(errors.IsNotFound(err), "an anchor was made: %v", err))
		restore(s.namespace, anchor.Name)
		s.settle()
	})
	s.step("an admin's own anchor is used, and alone outlives deletionPolicy Delete", func() {
		own := newSite(s.t, "own")
		restore(own.namespace, "ours")
		own.apply(example(s.t, "federation.yaml", pool(1, "1Gi"), single, `{"spec": {"anchor": {"secretName": "ours"}}}`))
		check(s.t, expect(own.settle().Anchor == fingerprint, "another anchor is in use"))
		own.patch(`{"spec": {"deletionPolicy": "Delete"}}`)
		own.settle()
		claims := func() []string {
			return strings.Fields(own.kubectl("get", "pvc", "-o", "jsonpath={.items[*].metadata.uid}"))
		}
		used := claims()
		check(s.t, expect(len(used) == 2, "claims: %v", used))
		own.kubectl("delete", "hydra", own.name)
		eventually(s.t, func() error {
			secrets, left := own.kubectl("get", "secrets", "-o", "name"), claims()
			return expect(secrets == "secret/ours\n" && len(left) == 0, "left: %s and the claims %v of %v", secrets, left, used)
		})
	})
}
