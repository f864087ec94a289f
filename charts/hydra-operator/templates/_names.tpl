{{- define "hydra.name" -}}
{{ ternary .Release.Name (printf "%s-operator" .Release.Name) (hasSuffix "operator" .Release.Name) }}
{{- end }}

{{- define "hydra.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "hydra.selector" -}}
app.kubernetes.io/name: hydra-operator
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "hydra.labels" -}}
{{ include "hydra.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}
