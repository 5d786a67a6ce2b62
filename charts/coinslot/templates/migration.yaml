{{/*
A hook runs before the release's other objects exist, so this names none of them: only your Secrets.
Pods of the release before go on serving meanwhile, since a service accepts a newer schema.
*/}}
{{- $reads := (.Files.Get "files/settings.yaml" | fromYaml).migrate }}
{{- /* A database URL may name a certificate or a key in either Secret. */}}
{{- $files := dict }}
{{- range $name, $secret := pick .Values.secrets "files" "tls" }}
  {{- if $secret }}{{ $_ := set $files $name $secret }}{{ end }}
{{- end }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "coinslot.name" . }}-migrate
  labels: {{- include "coinslot.labels" (list . "migrate") | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 3
  template:
    metadata:
      labels: {{- include "coinslot.labels" (list . "migrate") | nindent 8 }}
    spec:
      {{- include "coinslot.pod" (list . .Values.defaults) | nindent 6 }}
      restartPolicy: Never
      volumes:
        - {name: scratch, emptyDir: {sizeLimit: {{ .Values.defaults.scratch }}}}
        {{- range $name, $secret := $files }}
        # Optional, because a parent chart may make it after the hooks.
        - {name: {{ $name }}, secret: {secretName: {{ quote $secret }}, defaultMode: 288, optional: true}}
        {{- end }}
      containers:
        {{- range $c := include "coinslot.components" . | fromYaml }}
        {{- if $c.server }}
        - name: {{ $c.service }}
          image: {{ include "coinslot.image" $ }}
          command: [coinslot, migrate, {{ $c.service }}]
          env:
            {{- range $name, $kept := $reads.secret }}
            {{- include "coinslot.secret" (list $ $c.service $name $kept) | nindent 12 }}
            {{- end }}
            {{- range $name, $value := $.Values.settings }}
            {{- if has $name $reads.plain }}{{ include "coinslot.variable" (list $name $value) | nindent 12 }}{{ end }}
            {{- end }}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            {{- range $name, $_ := $files }}
            - {name: {{ $name }}, mountPath: /etc/coinslot/{{ $name }}, readOnly: true}
            {{- end }}
          {{- include "coinslot.container" (list $ $.Values.defaults) | nindent 10 }}
        {{- end }}
        {{- end }}
