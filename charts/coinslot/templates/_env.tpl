{{/*
A component's environment. It takes (list $ component). files/settings.yaml, which is generated
from the code, says which settings each reads, so none is handed a secret that it has no use for.
*/}}
{{- define "coinslot.env" -}}
{{- $root := first . }}
{{- $c := last . }}
{{- $v := $root.Values }}
{{- $reads := get ($root.Files.Get "files/settings.yaml" | fromYaml) $c.name }}
{{- $addresses := list }}
{{- range include "coinslot.components" $root | fromYaml }}
  {{- if or .server (eq .name "console") }}{{ $addresses = append $addresses (printf "%s=%s:50051" .name .fullName) }}{{ end }}
{{- end }}
{{- $ours := dict
  "COINSLOT_MODE" "production"
  "COINSLOT_ADDRESSES" (join "," $addresses)
  "COINSLOT_GATEWAY_LISTEN" "0.0.0.0:8000"
  "COINSLOT_LISTEN" "[::]:50051"
  "COINSLOT_PROBE_LISTEN" "[::]:50052"
  "COINSLOT_METRICS_LISTEN" "0.0.0.0:9464"
  "COINSLOT_DRAIN_SECONDS" $c.drainSeconds }}
{{- if $v.catalog }}{{ $_ := set $ours "COINSLOT_CATALOG" "/etc/coinslot/catalog/catalog.toml" }}{{ end }}
{{- if $v.secrets.tls }}{{ $_ := set $ours "COINSLOT_TLS_DIR" "/etc/coinslot/tls" }}{{ end }}
{{- if $v.ingress.enabled }}
  {{- $_ := set $ours "COINSLOT_PUBLIC_URL" (printf "https://%s" $v.ingress.host) }}
  {{- $_ := set $ours "COINSLOT_TRUSTED_PROXY_HOPS" 1 }}
{{- end }}
{{- range $name, $value := mergeOverwrite $ours $v.settings $v.otel }}
{{- if or (has $name $reads.plain) (hasPrefix "OTEL_" $name) }}
{{ include "coinslot.variable" (list $name $value) }}
{{- end }}
{{- end }}
{{- range $name, $kept := $reads.secret }}
{{ include "coinslot.secret" (list $root $c.service $name $kept) }}
{{- end }}
{{- end }}

{{/*
One plain variable. It takes (list name value). As JSON, a large whole number is not written as
1e+06. Kubernetes reads $$ as $.
*/}}
{{- define "coinslot.variable" -}}
{{- $value := last . -}}
- {name: {{ first . }}, value: {{ kindIs "string" $value | ternary $value (toJson $value) | replace "$" "$$" | quote }}}
{{- end }}

{{/* One variable from a Secret. It takes (list $ service name {in, optional}). */}}
{{- define "coinslot.secret" -}}
{{- $v := (first .).Values }}
{{- $name := index . 2 }}
{{- $kept := last . }}
{{- $key := $name }}
{{- if or (eq $name "COINSLOT_SERVICE_KEY") (and (eq $name "COINSLOT_DATABASE_URL") $v.databaseRolePerService) }}
  {{- $key = printf "%s_%s" $name (index . 1 | upper | replace "-" "_") }}
{{- end -}}
- name: {{ $name }}
  valueFrom:
    secretKeyRef: {name: {{ get $v.secrets $kept.in | quote }}, key: {{ $key }}, optional: {{ $kept.optional }}}
{{- end }}
