{{- if not .Values.existingSecret }}
{{- $old := (lookup "v1" "Secret" .Release.Namespace (include "cistern.secret" .)).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "cistern.secret" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "cistern.labels" (list $ "operator") | nindent 4 }}
  annotations:
    # Running nodes and etcd's volumes outlive the release, and know only these credentials.
    helm.sh/resource-policy: keep
data:
  {{- range list "seed" "etcd-password" }}
  {{ . }}: {{ get $old . | default (randAlphaNum 48 | b64enc) | quote }}
  {{- end }}
{{- end }}
