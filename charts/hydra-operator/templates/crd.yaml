{{- /*
Helm never upgrades what is in a chart's crds folder, so the definition is a template.
It is kept on uninstall, because deleting it would delete every federation.
*/}}
{{- if .Values.crd.install }}
{{- $crd := .Files.Get "files/hydrafederations.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ toYaml $crd }}
{{- /* The roles are named after the release, so that they cannot collide with those from crds/roles.yaml. */}}
{{- range $text := .Files.Get "files/roles.yaml" | splitList "\n---\n" }}
{{- $role := fromYaml $text }}
{{- $suffix := trimPrefix "hydra-" $role.metadata.name }}
{{- $_ := set $role.metadata "name" (printf "%s-%s-%s" (include "hydra.name" $) $.Release.Namespace $suffix) }}
---
{{ toYaml $role }}
{{- end }}
{{- end }}
