{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
{{- $components := include "coinslot.components" . | fromYaml }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "coinslot.name" . }}-deny-all
  labels: {{- include "coinslot.labels" (list . "") | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "coinslot.selector" (list . "") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
---
{{/* A hook, because on an upgrade the job runs under the last release's deny-all. */}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "coinslot.name" . }}-migrate
  labels: {{- include "coinslot.labels" (list . "migrate") | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  podSelector:
    matchLabels: {{- include "coinslot.selector" (list . "migrate") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- range include "coinslot.rulesOfSettings" (list . "migrate" "database") | fromYamlArray | uniq }}
    - {{ toJson . }}
    {{- end }}
{{- range $c := $components }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $c.fullName }}
  labels: {{- include "coinslot.labels" (list $ $c.name) | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "coinslot.selector" (list $ $c.name) | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    {{- with $policy.scrapers }}
    - ports: [{port: 9464}]
      from: {{ toJson . }}
    {{- end }}
    {{- if eq $c.name "gateway" }}
    - ports: [{port: 8000}]
      from: {{ toJson $policy.clients }}
    {{- else if eq $c.name "console" }}
    - ports: [{port: 50051}]
      from:
        - podSelector:
            matchLabels: {{- include "coinslot.selector" (list $ "gateway") | nindent 14 }}
    {{- else if $c.server }}
    - ports: [{port: 50051}]
      from:
        {{- range $caller := $components }}
        {{- if has $c.name $caller.calls }}
        - podSelector:
            matchLabels: {{- include "coinslot.selector" (list $ $caller.name) | nindent 14 }}
        {{- end }}
        {{- end }}
        {{- range $policy.operators }}
        - {{ toJson . }}
        {{- end }}
    {{- end }}
  egress:
    - ports: [{port: 50051}]
      to:
        {{- range $c.calls }}
        - podSelector:
            matchLabels: {{- include "coinslot.selector" (list $ .) | nindent 14 }}
        {{- end }}
    {{- range include "coinslot.egress" (list $ $c) | fromYamlArray | uniq }}
    - {{ toJson . }}
    {{- end }}
{{- end }}
{{- end }}
