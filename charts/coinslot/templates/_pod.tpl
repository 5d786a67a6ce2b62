{{/* What every pod has. It takes (list $ component). */}}
{{- define "coinslot.pod" -}}
{{- $root := first . }}
{{- $c := last . -}}
automountServiceAccountToken: false
# Kubernetes would add a variable for each Service, and some would look like settings.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
imagePullSecrets: {{ toJson $root.Values.image.pullSecrets }}
nodeSelector: {{ toJson $c.nodeSelector }}
tolerations: {{ toJson $c.tolerations }}
{{- end }}

{{/* What every container has. It takes (list $ component). */}}
{{- define "coinslot.container" -}}
imagePullPolicy: {{ (first .).Values.image.pullPolicy }}
resources: {{ toJson (last .).resources }}
# The last line of a failed start names the setting at fault.
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* The Secrets that a component mounts as files, with spaces between. It takes a component. */}}
{{- define "coinslot.secretFiles" -}}
tls files{{ if eq .name "billing-ledger" }} play{{ end }}
{{- end }}

{{/* It takes (list $ component). */}}
{{- define "coinslot.mounts" -}}
{{- $root := first . -}}
- {name: scratch, mountPath: /tmp}
{{- if $root.Values.catalog }}
- {name: catalog, mountPath: /etc/coinslot/catalog, readOnly: true}
{{- end }}
{{- range $name := include "coinslot.secretFiles" (last .) | splitList " " }}
{{- if get $root.Values.secrets $name }}
- {name: {{ $name }}, mountPath: /etc/coinslot/{{ $name }}, readOnly: true}
{{- end }}
{{- end }}
{{- end }}

{{/* It takes (list $ component). */}}
{{- define "coinslot.volumes" -}}
{{- $root := first . -}}
- {name: scratch, emptyDir: {sizeLimit: {{ (last .).scratch }}}}
{{- if $root.Values.catalog }}
- {name: catalog, configMap: {name: {{ include "coinslot.name" $root }}-catalog}}
{{- end }}
{{- range $name := include "coinslot.secretFiles" (last .) | splitList " " }}
{{- with get $root.Values.secrets $name }}
- {name: {{ $name }}, secret: {secretName: {{ quote . }}, defaultMode: 288}}
{{- end }}
{{- end }}
{{- end }}
