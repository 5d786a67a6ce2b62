{{- range $c := include "coinslot.components" . | fromYaml }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $c.fullName }}
  labels: {{- include "coinslot.labels" (list $ $c.name) | nindent 4 }}
spec:
  {{- if not $c.autoscaling.enabled }}
  replicas: {{ $c.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels: {{- include "coinslot.selector" (list $ $c.name) | nindent 6 }}
  template:
    metadata:
      labels: {{- include "coinslot.labels" (list $ $c.name) | nindent 8 }}
      annotations: {{ merge (dict "checksum/catalog" (sha256sum $.Values.catalog)) $c.podAnnotations | toJson }}
    spec:
      {{- include "coinslot.pod" (list $ $c) | nindent 6 }}
      terminationGracePeriodSeconds: {{ add $c.drainSeconds 20 }}
      topologySpreadConstraints:
        {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "coinslot.selector" (list $ $c.name) | nindent 14 }}
        {{- end }}
      volumes: {{- include "coinslot.volumes" (list $ $c) | nindent 8 }}
      {{- if eq $c.name "gateway" }}
      initContainers:
        - name: render
          image: {{ include "coinslot.image" $ }}
          command: [coinslot, gateway, render, /tmp/gateway]
          env: {{- include "coinslot.env" (list $ $c) | nindent 12 }}
          volumeMounts: {{- include "coinslot.mounts" (list $ $c) | nindent 12 }}
          {{- include "coinslot.container" (list $ $c) | nindent 10 }}
      containers:
        - name: envoy
          image: {{ $.Values.image.envoy }}
          command: [envoy, --config-path, /tmp/gateway/envoy.yaml, --disable-hot-restart]
          args: [--concurrency, "2", --log-level, warning, --file-flush-interval-msec, "1000"]
          ports:
            - {name: http, containerPort: 8000}
            - {name: metrics, containerPort: 9464}
          # Not /readyz: one service that is down must not take all the others off the network.
          readinessProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 5}
          livenessProbe: {httpGet: {path: /healthz, port: http}, failureThreshold: 6}
          lifecycle: {preStop: {sleep: {seconds: {{ $c.drainSeconds }}}}}
      {{- else if eq $c.name "console" }}
      containers:
        - name: console
          image: {{ include "coinslot.image" $ }}
          command: [coinslot, serve, console]
          env: {{- include "coinslot.env" (list $ $c) | nindent 12 }}
          ports:
            - {name: http, containerPort: 50051}
            - {name: metrics, containerPort: 9464}
          # Under mutual TLS the kubelet can't ask for a page.
          startupProbe: {tcpSocket: {port: 50051}, periodSeconds: 2, failureThreshold: 60}
          readinessProbe: {tcpSocket: {port: 50051}, periodSeconds: 5}
          livenessProbe: {tcpSocket: {port: 50051}, failureThreshold: 6}
          lifecycle: {preStop: {sleep: {seconds: 10}}}
      {{- else }}
      containers:
        - name: {{ $c.name }}
          image: {{ include "coinslot.image" $ }}{{ if $c.media }}-media{{ end }}
          command: [coinslot, serve, {{ $c.service }}{{ if $c.worker }}, --role, worker{{ end }}]
          env: {{- include "coinslot.env" (list $ $c) | nindent 12 }}
          {{- if and $c.backends $.Values.secrets.backends }}
          envFrom: [{secretRef: {name: {{ $.Values.secrets.backends | quote }}}}]
          {{- end }}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: probes, containerPort: 50052}
            - {name: metrics, containerPort: 9464}
          startupProbe: {grpc: {port: 50052, service: liveness}, periodSeconds: 2, failureThreshold: 60}
          readinessProbe: {grpc: {port: 50052}, periodSeconds: 5, timeoutSeconds: 3}
          livenessProbe: {grpc: {port: 50052, service: liveness}, timeoutSeconds: 5, failureThreshold: 6}
          # Until DNS has stopped naming this pod.
          lifecycle: {preStop: {sleep: {seconds: 10}}}
      {{- end }}
          volumeMounts: {{- include "coinslot.mounts" (list $ $c) | nindent 12 }}
          {{- include "coinslot.container" (list $ $c) | nindent 10 }}
{{- end }}
