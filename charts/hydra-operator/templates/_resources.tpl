{{- /*
A quota on limits refuses a container that has no CPU limit. That limit cannot be a default in values.yaml, because
Kubernetes would then refuse the pod of anyone who had asked for more CPU than it allows. A limit range that gives a
default knows better what the namespace accepts.
*/}}
{{- define "hydra.resources" -}}
{{- $resources := deepCopy (.Values.resources | default dict) }}
{{- $hasDefault := false }}
{{- range (lookup "v1" "LimitRange" .Release.Namespace "").items }}
{{- range .spec.limits }}
{{- $hasDefault = or $hasDefault (dig "default" "cpu" false .) }}
{{- end }}
{{- end }}
{{- if and $resources.limits (not $resources.limits.cpu) (not $hasDefault) }}
{{- $request := dig "requests" "cpu" "0" $resources | toString }}
{{- $millicores := ternary (trimSuffix "m" $request | float64) (mulf (trimSuffix "m" $request) 1000) (hasSuffix "m" $request) }}
{{- $_ := set $resources.limits "cpu" (ternary $request "500m" (gt $millicores 500.0)) }}
{{- end }}
{{- toYaml $resources }}
{{- end }}
