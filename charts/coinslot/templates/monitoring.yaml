{{- $labels := include "coinslot.labels" (list . "") | fromYaml | merge (deepCopy .Values.monitoring.labels) }}
{{- if .Values.monitoring.serviceMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "coinslot.name" . }}
  labels: {{ toJson $labels }}
spec:
  selector:
    matchLabels: {{- include "coinslot.selector" (list . "") | nindent 6 }}
  endpoints:
    - port: metrics
      # Envoy answers on this path alone, and the services on any.
      path: /stats/prometheus
      interval: 15s
      relabelings:
        - {targetLabel: job, replacement: coinslot}
        - {targetLabel: component, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component]}
{{- end }}
{{- if .Values.monitoring.prometheusRule }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "coinslot.name" . }}
  labels: {{ toJson $labels }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
