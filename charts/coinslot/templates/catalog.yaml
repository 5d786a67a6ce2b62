{{- with .Values.catalog }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "coinslot.name" $ }}-catalog
  labels: {{- include "coinslot.labels" (list $ "") | nindent 4 }}
binaryData:
  catalog.toml: {{ b64enc . }}
{{- end }}
