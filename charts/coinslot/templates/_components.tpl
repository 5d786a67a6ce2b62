{{/* Each component that runs: its facts, over its values, over the defaults. Templates range over this. */}}
{{- define "coinslot.components" -}}
{{- $facts := .Files.Get "files/components.yaml" | fromYaml }}
{{- if not (include "coinslot.runsJobs" .) }}{{ $_ := unset $facts "media-jobs" }}{{ end }}
{{- $servers := list }}
{{- range $name, $_ := $facts }}
  {{- if eq $name (.service | default "") }}{{ $servers = append $servers $name }}{{ end }}
{{- end }}
{{- $all := dict }}
{{- range $name, $known := $facts }}
  {{- $c := mergeOverwrite (deepCopy $.Values.defaults) (get $.Values.components $name | default dict | deepCopy) $known }}
  {{- $calls := has $name (list "gateway" "console") | ternary $servers ($known.calls | default list) }}
  {{- if eq $name "gateway" }}{{ $calls = append $calls "console" }}{{ end }}
  {{- if has $name $servers }}{{ $calls = concat $calls (list "auth" "entitlement") | uniq }}{{ end }}
  {{- $fullName := printf "%s-%s" (include "coinslot.name" $) $name }}
  {{- $_ := set $all $name (merge (dict "name" $name "fullName" $fullName "calls" $calls "server" (has $name $servers)) $c) }}
{{- end }}
{{- toYaml $all }}
{{- end }}

{{/* Short enough for the longest component's name to follow it within 63 characters. */}}
{{- define "coinslot.name" -}}
{{- contains "coinslot" .Release.Name | ternary .Release.Name (printf "%s-coinslot" .Release.Name) | trunc 47 | trimSuffix "-" }}
{{- end }}

{{/* These two take (list $ componentName). With an empty name they are the whole release's. */}}
{{- define "coinslot.selector" -}}
app.kubernetes.io/name: coinslot
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- with last . }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{- define "coinslot.labels" -}}
{{ include "coinslot.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{- define "coinslot.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}
