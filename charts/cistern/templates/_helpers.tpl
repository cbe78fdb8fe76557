{{/* Short enough for the longest suffix, and for a StatefulSet's revision hash after that. */}}
{{- define "cistern.name" -}}
{{- (contains "cistern" .Release.Name | ternary .Release.Name (printf "%s-cistern" .Release.Name)) | trunc 40 | trimSuffix "-" -}}
{{- end }}

{{/* These two take (list $ COMPONENT). */}}
{{- define "cistern.selector" -}}
app.kubernetes.io/name: cistern
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "cistern.labels" -}}
{{ include "cistern.selector" . }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{- define "cistern.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "cistern.secret" -}}
{{ .Values.existingSecret | default (printf "%s-operator" (include "cistern.name" .)) }}
{{- end }}

{{/* The two forms have different names, since a StatefulSet cannot gain volumes. */}}
{{- define "cistern.etcd" -}}
{{ include "cistern.name" . }}-etcd{{ if .Values.highAvailability }}-ha{{ end }}
{{- end }}

{{- define "cistern.etcdMembers" -}}
{{ .Values.highAvailability | ternary 3 1 }}
{{- end }}

{{- define "cistern.etcdEndpoints" -}}
{{- $endpoints := .Values.etcd.external.endpoints -}}
{{- if not $endpoints -}}
{{- $name := include "cistern.etcd" . -}}
{{- range until (include "cistern.etcdMembers" . | int) -}}
{{- $endpoints = append $endpoints (printf "http://%s-%d.%s.%s.svc:2379" $name . $name $.Release.Namespace) -}}
{{- end -}}
{{- end -}}
{{ join "," $endpoints }}
{{- end }}

{{/* The pod settings of the operator and of etcd. It takes (list $ VALUES COMPONENT). */}}
{{- define "cistern.pod" -}}
{{- $ := first . -}}
{{- $values := index . 1 -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: { type: RuntimeDefault }
affinity:
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm:
          topologyKey: kubernetes.io/hostname
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "cistern.selector" (list $ (last .)) | nindent 14 }}
{{- with $.Values.imagePullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- with $values.nodeSelector }}
nodeSelector: {{- toYaml . | nindent 2 }}
{{- end }}
{{- with $values.tolerations }}
tolerations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- with $values.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- end }}

{{- define "cistern.containerSecurity" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end }}

{{/* It takes (list $ NAME COMPONENT). */}}
{{- define "cistern.budget" -}}
{{- $ := first . -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ index . 1 }}
  namespace: {{ $.Release.Namespace }}
  labels: {{- include "cistern.labels" (list $ (last .)) | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "cistern.selector" (list $ (last .)) | nindent 6 }}
{{- end }}
