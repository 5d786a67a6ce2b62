{{/*
A hook runs before the release's other objects exist, so this names none of them: only your Secret.
Pods of the release before go on serving meanwhile, since a service accepts a newer schema.
*/}}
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
      containers:
        {{- range $c := include "coinslot.components" . | fromYaml }}
        {{- if $c.server }}
        - name: {{ $c.service }}
          image: {{ include "coinslot.image" $ }}
          command: [coinslot, migrate, {{ $c.service }}]
          env:
            {{- include "coinslot.secret" (list $ $c.service "COINSLOT_DATABASE_URL" (dict "in" "database" "optional" false)) | nindent 12 }}
          {{- include "coinslot.container" (list $ $.Values.defaults) | nindent 10 }}
        {{- end }}
        {{- end }}
