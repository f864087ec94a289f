package cluster

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	jsonpatch "gopkg.in/evanphx/json-patch.v4"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/yaml"
)

// merged applies merge patches to a YAML manifest, and returns the result as JSON.
func merged(t testing.TB, manifest string, patches ...string) string {
	t.Helper()
	document, err := yaml.YAMLToJSON([]byte(manifest))
	check(t, err)
	for _, patch := range patches {
		document, err = jsonpatch.MergePatch(document, []byte(patch))
		check(t, err)
	}
	return string(document)
}

func TestWrongManifestIsRefusedWithTheFieldNamed(t *testing.T) {
	t.Parallel()
	s := newSite(t, "wrong")
	checkWrongManifestsAreRefused(t, s.try)
	eventually(t, func() error {
		explained, err := s.try("", "explain", "hydrafederation.spec.pools.storage.size")
		return expect(strings.Contains(explained, "never shrink"), "kubectl explain printed %s (%v)", explained, err)
	})
}

func checkWrongManifestsAreRefused(t *testing.T, kubectl func(stdin string, arguments ...string) (string, error)) {
	const main = `{"name": "main", "nodes": 1, "storage": {"size": "1Gi"}}`
	for spec, field := range map[string]string{
		`{"prefix": "hydra"}`:                          "spec.prefix",
		`{"site": null}`:                               "spec.site",
		`{"site": "Clemson U"}`:                        "spec.site",
		`{"copies": 0}`:                                "spec.copies",
		`{"copies": 10}`:                               "spec.copies",
		`{"policy": {"heartbeat": "1h 1m"}}`:           "spec.policy.heartbeat",
		`{"policy": {"repairGrace": "31d"}}`:           "spec.policy.repairGrace",
		`{"policy": {"trashFor": "3651d"}}`:            "spec.policy.trashFor",
		`{"policy": {"corsOrigins": ["igv.org"]}}`:     "spec.policy.corsOrigins[0]",
		`{"policy": {"expireUnusedAfter": "3m"}}`:      "spec.policy.expireUnusedAfter",
		`{"policy": {"quotas": {"/lab": "plenty"}}}`:   "spec.policy.quotas",
		`{"upkeep": {"repairRate": "1Ki"}}`:            "spec.upkeep.repairRate",
		`{"copys": 2}`:                                 "spec.copys",
		`{"policy": {"minCopies": 4}}`:                 "spec.policy.minCopies",
		`{"policy": {"heartbeat": "often"}}`:           "spec.policy.heartbeat",
		`{"pools": []}`:                                "spec.pools",
		`{"pools": [` + main + `,` + main + `]}`:       "spec.pools[1]",
		`{"users": [{"email": "alice"}]}`:              "spec.users[0].email",
		`{"sites": [{"name": "clemson"}]}`:             "spec.sites",
		`{"join": {"secretName": "invitation"}}`:       "spec.users",
		`{"forwarder": "nfd"}`:                         "spec.forwarder",
		`{"uplinks": ["router:6363"]}`:                 "spec.uplinks[0]",
		`{"noc": {"storage": {"size": "1Mi"}}}`:        "spec.noc.storage.size",
		`{"expose": {"sourceRanges": ["everywhere"]}}`: "spec.expose.sourceRanges",

		`{"forwarder": "Builtin", "expose": {"udp": true}}`:                       "spec.expose.udp",
		`{"expose": {"type": "NodePort", "loadBalancerClass": "a"}}`:              "spec.expose.loadBalancerClass",
		`{"expose": {"ipFamilies": ["IPv4", "IPv6"]}}`:                            "spec.expose.ipFamilyPolicy",
		`{"expose": {"perNodeFirstPort": 6400}}`:                                  "spec.expose.perNodeFirstPort",
		`{"uplinkIdentity": {"secretName": "key"}}`:                               "spec.uplinkIdentity",
		`{"expose": {"type": "ClusterIP", "nodePort": 30000}}`:                    "spec.expose.nodePort",
		`{"smtp": {"host": "h", "from": "a@b", "username": "u"}}`:                 "spec.smtp.password",
		`{"sidecar": {"resources": {"limits": {"memory": "64Mi"}}}}`:              "spec.sidecar.resources",
		`{"pools": [{"name": "noc", "nodes": 1, "storage": {"size": "1Gi"}}]}`:    "spec.pools[0].name",
		`{"pools": [{"name": "main", "nodes": -1, "storage": {"size": "1Gi"}}]}`:  "spec.pools[0].nodes",
		`{"pools": [{"name": "main", "nodes": 1, "storage": {"size": "500Gb"}}]}`: "spec.pools[0].storage.size",
	} {
		_, err := kubectl(example(t, "federation.yaml", `{"spec": `+spec+`}`), "apply", "-f", "-")
		if err == nil || !strings.Contains(err.Error(), field) {
			t.Errorf("%s should be refused for %s: %v", spec, field, err)
		}
	}
	_, err := kubectl(example(t, "federation.yaml", `{"metadata": {"name": "9.lives"}}`), "apply", "-f", "-")
	check(t, expect(err != nil && strings.Contains(err.Error(), "metadata.name"), "a bad name: %v", err))
}

func TestManifestSavedOnWindowsIsTheSameManifest(t *testing.T) {
	t.Parallel()
	s := newSite(t, "windows")
	text, err := os.ReadFile("../../examples/federation.yaml")
	check(t, err)
	stored := func(manifest string) string {
		spec, err := s.try(manifest, "apply", "--dry-run=server", "-f", "-", "-o", "jsonpath={.spec}")
		check(t, err)
		return spec
	}
	want := stored(string(text))
	check(t, expect(strings.Contains(want, `"replaceAfter":"30m"`), "no defaults in %s", want))
	marked := "\ufeff" + strings.ReplaceAll(string(text), "\n", "\r\n")
	wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(marked)))
	check(t, err)
	for _, saved := range []string{marked, string(wide)} {
		check(t, expect(stored(saved) == want, "%q was read differently", saved))
	}
}

// leaves returns every value in a document that is not a map or a list, by its JSON pointer.
func leaves(pointer string, value any, found map[string]any) map[string]any {
	switch value := value.(type) {
	case map[string]any:
		for key, field := range value {
			leaves(pointer+"/"+strings.ReplaceAll(key, "/", "~1"), field, found)
		}
	case []any:
		for index, item := range value {
			leaves(fmt.Sprint(pointer, "/", index), item, found)
		}
	default:
		found[pointer] = value
	}
	return found
}

// edited returns a different value that is valid for the same field.
func edited(value any) any {
	switch value := value.(type) {
	case bool:
		return !value
	case float64:
		return value + 1
	}
	text := value.(string)
	other := map[string]string{
		"StartTls": "Implicit", "IfNotPresent": "Always", "NFD": "Builtin", "Direct": "Forwarder", "Retain": "Delete",
		"Info": "Debug", "LoadBalancer": "NodePort", "files": "nodes", "192.0.2.0/24": "192.0.2.0/25", "Exists": "Equal",
		"DoNotSchedule": "ScheduleAnyway", "tcp://ndn.example.edu:6363": "tcp://ndn.example.edu:6364",
		"2Gi": "3Gi", "2": "3", "10m": "1d 12h", "2Ti": "3 TB", "Local": "Cluster", "IPv4": "IPv6",
		"PreferDualStack": "SingleStack",
	}
	if text[0] >= '0' && text[0] <= '9' && other[text] == "" {
		return "1" + text
	}
	if other[text] == "" {
		return text + "x"
	}
	return other[text]
}

// managedObjects returns the content of everything that the operator made in the site's namespace.
func (s *site) managedObjects() string {
	var content []any
	for _, kind := range []string{"statefulsets.v1.apps", "services.v1.", "ingresses.v1.networking.k8s.io", "configmaps.v1.", "secrets.v1."} {
		resource, _ := schema.ParseResourceArg(kind)
		list, err := untyped.Resource(*resource).Namespace(s.namespace).List(ctx, meta.ListOptions{LabelSelector: "hydra.ndn.io/federation"})
		check(s.t, err)
		for _, item := range list.Items {
			content = append(content, item.Object["spec"], item.Object["data"], item.GetAnnotations(), item.GetOwnerReferences())
		}
	}
	text, _ := json.Marshal(content)
	return string(text)
}

// No pod here can be scheduled, so no edit has to wait for a rollout, and no volume forbids one.
func TestEveryEditIsAppliedOrRefusedWithAReason(t *testing.T) {
	t.Parallel()
	s := newSite(t, "edits")
	s.name = "archive"
	text, err := os.ReadFile("../../examples/every-field.yaml")
	check(t, err)
	unschedulable := strings.NewReplacer("registry.example.edu", "localhost", "{size: 20Ti}", "{size: 20Ti, className: none}")
	manifest := merged(t, unschedulable.Replace(string(text)), `{"metadata": {"labels": {"a": "b"}, "annotations": {"a": "b"}}, "spec": {"anchor": null}}`)
	s.apply(manifest)
	s.awaitCondition("Progressing", "PodsNotReady")

	refused := map[string]string{
		"/spec/prefix":         "spec.prefix: Invalid value",
		"/spec/site":           "spec.site: Invalid value",
		"/spec/expose/perNode": "needs perNode",
		"/spec/forwarder":      "is only for forwarder: NFD",
		"/spec/expose/type":    "needs type LoadBalancer",
		"/spec/anchor":         "never replaced",
		"/spec/join":           "cannot be added or removed",
	}
	// These change what the operator will do later, and nothing now.
	silent := []string{"/metadata/labels/a", "/metadata/annotations/a", "/spec/replaceAfter", "/spec/noc/storage/size",
		"/spec/expose/directNodePort"}

	var document map[string]any
	check(t, json.Unmarshal([]byte(manifest), &document))
	edits := leaves("/spec", document["spec"], map[string]any{silent[0]: "b", silent[1]: "b"})
	for pointer, value := range edits {
		edits[pointer] = edited(value)
	}
	secret := map[string]string{"secretName": "other"}
	maps.Copy(edits, map[string]any{"/spec/pools/1/storage/size": "1Ti", "/spec/anchor": secret, "/spec/join": secret})
	delete(edits, "/spec/paused")

	for _, pointer := range slices.Sorted(maps.Keys(edits)) {
		before, operation := s.managedObjects(), "replace"
		if pointer == "/spec/anchor" || pointer == "/spec/join" {
			operation = "add"
		}
		patch, _ := json.Marshal([]map[string]any{{"op": operation, "path": pointer, "value": edits[pointer]}})
		_, err := untyped.Resource(federations).Namespace(s.namespace).Patch(ctx, s.name, types.JSONPatchType, patch, meta.PatchOptions{})
		if reason := refused[pointer]; reason != "" {
			check(t, expect(err != nil && strings.Contains(err.Error(), reason), "%s should be refused with %q: %v", pointer, reason, err))
			continue
		}
		check(t, err)
		s.awaitCondition("Progressing", "PodsNotReady")
		// An object that cannot be edited is deleted in one pass and made again in a later one.
		eventually(t, func() error {
			now := s.managedObjects()
			isWhole := strings.Count(now, "volumeClaimTemplates") >= 3
			return expect(isWhole && (now != before || slices.Contains(silent, pointer)), "editing %s changed nothing", pointer)
		})
	}
	t.Logf("%d fields edited, %d of them refused", len(edits), len(refused))

	for _, change := range []string{
		`{"forwarder": "Builtin", "sidecar": {"image": null}}`,
		`{"expose": {"type": "NodePort", "sourceRanges": null, "loadBalancerClass": null}}`,
		`{"expose": {"type": "ClusterIP", "nodePort": null, "directNodePort": null, "externalTrafficPolicy": null}}`,
		`{"expose": {"ingress": null}}`,
	} {
		before := s.managedObjects()
		s.patch(`{"spec": ` + change + `}`)
		s.awaitCondition("Progressing", "PodsNotReady")
		check(t, expect(s.managedObjects() != before, "%s changed nothing", change))
	}

	left := s.kubectl("get", "ingresses,services", "-o", "name")
	check(t, expect(!strings.Contains(left, "ingress") && !strings.Contains(left, "-http"), "still exposed: %s", left))

	before := s.managedObjects()
	s.patch(`{"spec": {"paused": true, "logLevel": "Warn"}}`)
	s.awaitCondition("Blocked", "Paused")
	check(t, expect(s.managedObjects() == before, "a paused federation was changed"))

	s.patch(`{"spec": {"paused": false, "expose": {"annotations": {"not a key": "x"}}}}`)
	message := s.awaitCondition("Blocked", "RequestFailed")
	check(t, expect(strings.Contains(message, "not a key"), "the reason given is %q", message))
}

func TestSomeoneElsesServiceIsLeftAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t, "taken")
	s.kubectl("create", "service", "clusterip", "genomics", "--tcp", "80")
	s.apply(example(t, "federation.yaml"))
	s.awaitCondition("Blocked", "NameTaken")
	ports := s.kubectl("get", "service", "genomics", "-o", "jsonpath={.spec.ports[*].port}")
	check(t, expect(ports == "80", "the Service now has ports %s", ports))
}
