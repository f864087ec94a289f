package cluster

import (
	"encoding/json"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"
)

func operatorMetrics(t testing.TB) string {
	t.Helper()
	metrics, err := kube.CoreV1().Pods(operatorNamespace).ProxyGet("http", leader(t), "8080", "metrics", nil).DoRaw(ctx)
	check(t, err)
	return string(metrics)
}

func needsPromtool(t testing.TB) {
	if _, err := exec.LookPath("promtool"); err != nil {
		t.Skip("needs promtool")
	}
}

// monitoring is what the chart makes for Prometheus and Grafana, as YAML.
func monitoring(t testing.TB) string {
	return must(t, "helm", "template", "hydra", chart, "--kube-version", "1.30.0", "--show-only", "templates/monitoring.yaml",
		"--set", "monitoring.podMonitor=true,monitoring.alerts=true,monitoring.dashboard=true,monitoring.labels.release=prom")
}

// checkMetrics lints the live metrics, and finds among them each one that an alert or a panel asks for.
func (s *site) checkMetrics() {
	needsPromtool(s.t)
	metrics := operatorMetrics(s.t)
	_, err := run(metrics, "promtool", "check", "metrics")
	check(s.t, err)
	scraped := "app.kubernetes.io/name=hydra,app.kubernetes.io/component=node"
	for pod := range strings.FieldsSeq(s.kubectl("get", "pods", "--selector", scraped, "-o", "jsonpath={.items[*].metadata.name}")) {
		text, err := kube.CoreV1().Pods(s.namespace).ProxyGet("http", pod, "8080", "metrics", nil).DoRaw(ctx)
		check(s.t, err)
		metrics += string(text)
	}
	used := regexp.MustCompile(`hydra_[a-z_]+`).FindAllString(monitoring(s.t), -1)
	check(s.t, expect(len(used) > 0, "the chart asks for no metric"))
	for _, name := range used {
		check(s.t, expect(regexp.MustCompile(`(?m)^`+name+`[{ ]`).MatchString(metrics), "there is no metric %s", name))
	}
}

func TestAlertsFireAndPanelsParse(t *testing.T) {
	t.Parallel()
	needsPromtool(t)
	must(t, "promtool", "test", "rules", "alerts.yaml")

	var queries []map[string]string
	for document := range strings.SplitSeq(strings.TrimPrefix(monitoring(t), "---\n"), "\n---\n") {
		var object struct {
			Kind     string
			Metadata struct{ Labels map[string]string }
			Data     map[string]string
		}
		check(t, yaml.Unmarshal([]byte(document), &object))
		check(t, expect(object.Metadata.Labels["release"] == "prom", "the %s lacks the labels that were set", object.Kind))
		for _, text := range object.Data {
			var dashboard struct {
				Panels []struct{ Targets []struct{ Expr string } }
			}
			check(t, json.Unmarshal([]byte(text), &dashboard))
			for _, panel := range dashboard.Panels {
				for _, target := range panel.Targets {
					queries = append(queries, map[string]string{"record": "panel", "expr": target.Expr})
				}
			}
		}
	}
	check(t, expect(len(queries) > 0, "the dashboard has no query"))
	rules, _ := json.Marshal(map[string]any{"groups": []any{map[string]any{"name": "panels", "rules": queries}}})
	_, err := run(string(rules), "promtool", "check", "rules", "--lint=none", "/dev/stdin")
	check(t, err)
}
