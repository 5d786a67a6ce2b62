{{- if not (or .Values.catalog .Values.settings.COINSLOT_GPU_URL) }}
{{- fail "settings.COINSLOT_GPU_URL is required, unless your catalog leaves out the jam module." }}
{{- end }}
{{- with .Values.catalog }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "coinslot.name" $ }}-catalog
  labels: {{- include "coinslot.labels" (list $ "") | nindent 4 }}
binaryData:
  catalog.toml: {{ b64enc . }}
{{- end }}
