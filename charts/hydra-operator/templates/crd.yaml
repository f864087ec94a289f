{{- /*
Helm never upgrades what is in a chart's crds folder, so the definition is a template.
It is kept on uninstall, because deleting it would delete every federation.
*/}}
{{- if .Values.crd.install }}
{{- $crd := .Files.Get "files/hydrafederations.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ toYaml $crd }}
{{- end }}
