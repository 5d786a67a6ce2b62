apiVersion: v1
kind: Service
metadata:
  name: {{ include "coinslot.name" . }}
  labels: {{- include "coinslot.labels" (list . "") | nindent 4 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  {{- if ne .Values.service.type "ClusterIP" }}
  # Otherwise every client would have a node's address, and share its rate limits.
  externalTrafficPolicy: Local
  {{- end }}
  selector: {{- include "coinslot.selector" (list . "gateway") | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
{{- range $c := include "coinslot.components" . | fromYaml }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $c.fullName }}
  labels: {{- include "coinslot.labels" (list $ $c.name) | nindent 4 }}
spec:
  # DNS gives each pod's address. Behind one address, a gRPC channel would pin one pod.
  clusterIP: None
  selector: {{- include "coinslot.selector" (list $ $c.name) | nindent 4 }}
  ports:
    {{- if $c.server }}
    - {name: grpc, port: 50051, appProtocol: grpc}
    {{- end }}
    - {name: metrics, port: 9464}
{{- end }}
