{{- define "hydra.monitoring" -}}
namespace: {{ .Release.Namespace }}
labels:
  {{- merge (dict) .Values.monitoring.labels (include "hydra.labels" . | fromYaml) | toYaml | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "hydra.name" . }}
  {{- include "hydra.monitoring" . | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "hydra.selector" . | nindent 6 }}
  podMetricsEndpoints:
    # Keep each series' own namespace label, which names its federation's namespace and not the operator's.
    - {port: http, honorLabels: true}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "hydra.name" . }}-nodes
  {{- include "hydra.monitoring" . | nindent 2 }}
spec:
  namespaceSelector: {{ with .Values.watchNamespace }}{matchNames: [{{ quote . }}]}{{ else }}{any: true}{{ end }}
  selector:
    matchLabels: {app.kubernetes.io/name: hydra, app.kubernetes.io/component: node}
  podMetricsEndpoints:
    - {port: http}
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "hydra.name" . }}
  {{- include "hydra.monitoring" . | nindent 2 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "hydra.name" . }}
  {{- include "hydra.monitoring" . | nindent 2 }}
    grafana_dashboard: "1"
data:
  hydra.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
