{{- range $c := include "coinslot.components" . | fromYaml }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $c.fullName }}
  labels: {{- include "coinslot.labels" (list $ $c.name) | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "coinslot.selector" (list $ $c.name) | nindent 6 }}
{{- if $c.autoscaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: {{ $c.fullName }}
  labels: {{- include "coinslot.labels" (list $ $c.name) | nindent 4 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $c.fullName }}}
  minReplicas: {{ max $c.replicas 1 }}
  maxReplicas: {{ max $c.replicas $c.autoscaling.maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ $c.autoscaling.cpuPercent }}}
{{- end }}
{{- end }}
