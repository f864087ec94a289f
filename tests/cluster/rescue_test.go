package cluster

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"strings"
	"testing"
)

const assignedID = "1000680000"

// assignUserIDs makes admission in the namespace do what OpenShift's does: it gives a pod that names no user the
// project's own, and refuses a pod that names another.
func (s *site) assignUserIDs() {
	applyUntilCleanup(s.t, strings.NewReplacer("NAMESPACE", s.namespace, "ID", assignedID).Replace(`
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata: {name: NAMESPACE}
spec:
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}]
    namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: NAMESPACE}}
  matchConditions: [{name: unset, expression: "!has(object.spec.securityContext.runAsUser)"}]
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: "Object{spec: Object.spec{securityContext: Object.spec.securityContext{runAsUser: ID, fsGroup: ID}}}"
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata: {name: NAMESPACE}
spec: {policyName: NAMESPACE}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: NAMESPACE}
spec:
  matchConstraints:
    resourceRules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}]
    namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: NAMESPACE}}
  validations: [{expression: "object.spec.securityContext.runAsUser == ID", message: the user is not in the project's range}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: NAMESPACE}
spec: {policyName: NAMESPACE, validationActions: [Deny]}
`))
	eventually(s.t, func() error {
		_, err := s.try("", "run", "probe", "--image", image, "--dry-run=server", "--overrides",
			`{"spec": {"securityContext": {"runAsUser": 1, "runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}},
			"containers": [{"name": "a", "image": "a", "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}}}]}}`)
		return expect(strings.Contains(fmt.Sprint(err), "project's range"), "the policy is not in force: %v", err)
	})
}

// whileHeld holds a pod as the manual describes, runs rescue, and releases the pod.
func (s *site) whileHeld(pod string, rescue func()) {
	s.t.Helper()
	s.patch(`{"spec": {"hold": ["` + pod + `"]}}`)
	s.kubectl("wait", "--for=jsonpath={.status.phase}=Held", "hydra/"+s.name, "--timeout", timeout.String())
	rescue()
	s.patch(`{"spec": {"hold": null}}`)
	s.settle()
}

func untar(t testing.TB, archive string) map[string][]byte {
	files, reader := map[string][]byte{}, tar.NewReader(strings.NewReader(archive))
	for header, err := reader.Next(); err != io.EOF; header, err = reader.Next() {
		check(t, err)
		if header.Typeflag == tar.TypeReg {
			files["/"+header.Name], err = io.ReadAll(reader)
			check(t, err)
		}
	}
	return files
}

func TestRescueWithNoShellUnderAnAssignedUser(t *testing.T) {
	t.Parallel()
	needsThrowaway(t, "change admission")
	s := newSite(t, "openshift")
	s.assignUserIDs()
	user := &laptop{site: s, folder: t.TempDir(), files: map[string][]byte{}}
	const nocConfig = "--config=/etc/hydra/config/noc.yaml"

	s.step("the fixed user is refused in the status, and the example for OpenShift runs", func() {
		s.apply(example(s.t, "federation.yaml", pool(3, "200Mi")))
		s.awaitWords("Blocked", "PodRefused", "the user is not in the project's range")
		s.apply(exampleAsWritten(s.t, "openshift.yaml", pool(3, "200Mi"), quickLiveness))
		s.awaitPods(4)
		for _, pod := range s.pods() {
			check(s.t, expect(fmt.Sprint(*pod.Spec.SecurityContext.RunAsUser) == assignedID, "%s has another user", pod.Name))
		}
		user.takeSettings()
		user.insert("/rescue", 3)
	})
	s.step("a held node's volume is checked and exported", func() {
		s.whileHeld("genomics-main-1", func() {
			report := s.kubectl("exec", "genomics-main-1", "-c", "node", "--", "hydra", "fsck", "/data")
			check(s.t, expect(strings.Contains(report, "3 intact, 0 damaged"), "fsck printed %s", report))
			files := untar(s.t, s.kubectl("exec", "genomics-main-1", "-c", "node", "--", "hydra", "export", "/data", "-"))
			check(s.t, expect(maps.EqualFunc(files, user.files, bytes.Equal), "%d other files were exported", len(files)))
		})
	})
	s.step("after a rollover the admin's Secret outlives the first anchor", func() {
		secret := func(key string) string {
			return s.kubectl("get", "secret", "genomics-admin", "-o", "jsonpath={.data."+key+"}")
		}
		var policy struct{ Anchors []struct{ Name string } }
		check(s.t, json.Unmarshal([]byte(user.hydra("admin", "policy", "--json")), &policy))
		user.hydra("admin", "roll-anchor")
		eventually(s.t, func() error {
			return expect(secret(`issuer\.cert`) != secret(`anchor\.cert`), "the issuer is the first anchor")
		})
		user.takeSettings()
		user.hydra("admin", "revoke", policy.Anchors[0].Name)
		user.hydra("admin", "invite", "bob@example.edu", "/bob")
	})
	s.step("a NOC that has lost its rolled key is restored from its backup", func() {
		backup := s.kubectl("exec", "genomics-noc-0", "--", "hydra", "noc", "backup", nocConfig)
		s.kubectl("delete", "pvc/data-genomics-noc-0", "pod/genomics-noc-0", "--wait=false")
		s.awaitWords("Blocked", "AnchorKeyMissing", "restore")
		s.whileHeld("genomics-noc-0", func() {
			_, err := s.try(backup, "exec", "-i", "genomics-noc-0", "--", "hydra", "noc", "restore", nocConfig)
			check(s.t, err)
		})
		eventually(s.t, func() error {
			_, err := user.tryHydra("admin", "invite", "carol@example.edu", "/carol")
			return err
		})
		user.insert("/restored", 1)
		user.verify()
	})
}
