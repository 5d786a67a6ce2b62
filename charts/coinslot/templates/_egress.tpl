{{/*
Egress to servers outside the release: the lists under `networkPolicy`, and what the settings, the
Secrets and the catalog show to be needed. Each template here gives items of a YAML list.
*/}}

{{/* All the rules of one component. It takes (list $ component). */}}
{{- define "coinslot.egress" -}}
{{- $root := first . }}
{{- $c := last . }}
{{- $policy := $root.Values.networkPolicy }}
{{- $collectors := list }}
{{- range $name, $value := $root.Values.otel }}
  {{- if hasSuffix "_ENDPOINT" $name }}{{ $collectors = append $collectors $value }}{{ end }}
{{- end }}
{{- include "coinslot.rules" (list $policy.collector (join " " $collectors)) }}
{{- if $c.service }}
  {{- include "coinslot.rulesOfSettings" (list $root $c.name "database") }}
  {{- include "coinslot.rulesOfSettings" (list $root $c.name "nats") }}
{{- end }}
{{- if $c.outside }}
  {{- include "coinslot.rulesOfSettings" (list $root $c.name "outside") }}
  {{- if include "coinslot.mayWiden" $policy.outside }}{{ include "coinslot.impliedRules" . }}{{ end }}
{{- end }}
{{- if eq $c.name "notifier" }}{{ include "coinslot.rules" (list $policy.webhooks "") }}{{ end }}
{{- if $c.backends }}{{ include "coinslot.rules" (list $policy.backends "") }}{{ end }}
{{- end }}

{{/* What a component calls without a setting that holds the URL. It takes (list $ component). */}}
{{- define "coinslot.impliedRules" -}}
{{- $root := first . }}
{{- $c := last . }}
{{- $policy := $root.Values.networkPolicy }}
{{- $settings := dict }}
{{- range (get ($root.Files.Get "files/settings.yaml" | fromYaml) $c.name).plain }}
  {{- $_ := set $settings . (get $root.Values.settings . | toString | trim) }}
{{- end }}
{{- $checksOff := has (get $settings "COINSLOT_APP_STORE_ONLINE_CHECKS" | lower) (list "off" "false" "no" "0" "f" "n") }}
{{- if and $settings.COINSLOT_APP_STORE_BUNDLE_ID (not $checksOff) }}
- ports: [{port: 80}]  # Apple says over plain HTTP whether a certificate was revoked.
{{- end }}
{{- if and $c.worker $settings.COINSLOT_IMPORT_HOSTS }}
- ports: [{port: 80}]  # A link to import may begin with http://.
{{- end }}
{{- if and $settings.COINSLOT_MAIL_FROM (not (include "coinslot.secretText" (list $root "providers" "COINSLOT_SMTP_URL"))) }}
- ports: [{port: 25}, {port: 2465}, {port: 2525}, {port: 2587}]  # SMTP's URL can't be read.
{{- end }}
{{- if and $c.backends (not $policy.backends) }}
  {{- range get (include "coinslot.catalog" $root | fromJson) $c.backends | default dict }}
    {{- if kindIs "map" . }}{{ include "coinslot.portRules" (.url | default "") }}{{ end }}
  {{- end }}
{{- end }}
{{- if or $c.worker (and (eq $c.name "notifier") (not $policy.webhooks)) }}
  {{- $networks := cat (get $settings "COINSLOT_ALLOWED_NETWORKS") (get $settings "COINSLOT_WEBHOOK_NETWORKS") }}
  {{- range regexFindAll "[^,\\s]+" $networks -1 }}
- to: [{ipBlock: {cidr: "{{ . }}{{ if not (contains "/" .) }}/{{ contains ":" . | ternary 128 32 }}{{ end }}"}}]
  {{- end }}
{{- end }}
{{- end }}

{{/*
One list under `networkPolicy`, with the ports of the settings that files/settings.yaml puts in that
list. It takes (list $ componentName listName).
*/}}
{{- define "coinslot.rulesOfSettings" -}}
{{- $root := first . }}
{{- $reads := get ($root.Files.Get "files/settings.yaml" | fromYaml) (index . 1) }}
{{- $listed := get $root.Values.networkPolicy (last .) }}
{{- $urls := list }}
{{- if include "coinslot.mayWiden" $listed }}
  {{- range $name := get $reads.dials (last .) | default list }}
    {{- with get $reads.secret $name }}
      {{- $urls = append $urls (include "coinslot.secretText" (list $root .in $name)) }}
    {{- else }}
      {{- $urls = append $urls (get $root.Values.settings $name) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- include "coinslot.rules" (list $listed (join " " $urls)) }}
{{- end }}

{{/* Listed rules, and then the ports of some URLs. It takes (list rules text). */}}
{{- define "coinslot.rules" -}}
{{- range first . }}
- {{ toJson . }}
{{- end }}
{{- if include "coinslot.mayWiden" (first .) }}{{ include "coinslot.portRules" (last .) }}{{ end }}
{{- end }}

{{/* Empty for a list that the operator has emptied or narrowed with `to`. That one stays as it is. */}}
{{- define "coinslot.mayWiden" -}}
{{- $open := not (empty .) }}
{{- range . }}{{ if .to }}{{ $open = false }}{{ end }}{{ end }}
{{- if $open }}true{{ end }}
{{- end }}

{{/* A rule for the port of each URL in a text. A URL may list several servers with commas. */}}
{{- define "coinslot.portRules" -}}
{{- $usual := dict "http" 80 "https" 443 "smtp" 587 "smtps" 465 "postgres" 5432 "postgresql" 5432 "nats" 4222 "tls" 4222 }}
{{- $withoutPasswords := regexReplaceAll "://[^/\\s]*@" (toString . | lower) "://" }}
{{- $apart := regexReplaceAll ",([a-z]+://)" $withoutPasswords " ${1}" }}
{{- range regexFindAll "[a-z+]+://[^\\s\"/?#]+" $apart -1 }}
  {{- $scheme := regexFind "^[a-z]+" . }}
  {{- range splitList "://" . | last | splitList "," | compact }}
    {{- with regexFind ":[0-9]+$" . | trimPrefix ":" | atoi | default (get $usual $scheme) }}
- ports: [{port: {{ . }}}]
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}

{{/*
The values of a Secret's keys that begin with a setting's name. It is empty where Helm has no cluster
to ask, as in `helm template`. It takes (list $ nameUnderSecrets settingName).
*/}}
{{- define "coinslot.secretText" -}}
{{- $root := first . }}
{{- $name := last . }}
{{- $secret := lookup "v1" "Secret" $root.Release.Namespace (get $root.Values.secrets (index . 1)) }}
{{- range $key, $value := $secret.data }}
  {{- if hasPrefix $name $key }} {{ b64dec $value }}{{ end }}
{{- end }}
{{- end }}
