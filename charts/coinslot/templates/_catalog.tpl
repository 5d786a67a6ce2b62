{{/*
The catalog's tables, as JSON. They are empty for the default catalog, and before Helm 3.17, which
can't read TOML. The call is inside `tpl`, because those versions refuse a chart that names it.
*/}}
{{- define "coinslot.catalog" -}}
{{- if and .Values.catalog (semverCompare ">=3.17.0-0" .Capabilities.HelmVersion.Version) }}
  {{- tpl "{{ fromToml .Values.catalog | toJson }}" . }}
{{- else -}}
  {}
{{- end }}
{{- end }}

{{/* Not empty if the worker role has anything to do. It follows `Catalog.runs_jobs`. */}}
{{- define "coinslot.runsJobs" -}}
{{- $catalog := include "coinslot.catalog" . | fromJson }}
{{- if or $catalog.tasks (not (hasKey $catalog "modules")) (toJson $catalog.modules | lower | contains "editor") -}}
true
{{- end }}
{{- end }}
