{{- /* It takes (list $ NAME). */ -}}
{{- define "cistern.monitoringMetadata" -}}
{{- $ := first . -}}
metadata:
  name: {{ include "cistern.name" $ }}-{{ last . }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{- merge (dict) $.Values.monitoring.labels (include "cistern.labels" (list $ "monitoring") | fromYaml) | toYaml | nindent 4 }}
{{- end }}

{{- /* A pod gets only those of the labels that it has, so an invalidator's own `cluster` label is left alone. */ -}}
{{- define "cistern.scrape" -}}
podMetricsEndpoints:
  - port: admin
    interval: {{ .Values.monitoring.podMonitors.interval }}
    relabelings:
      - { action: replace, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component], targetLabel: job, replacement: cistern-$1 }
      {{- range list "region" "cluster" "pool" "slot" "database" }}
      - { action: replace, sourceLabels: [__meta_kubernetes_pod_label_cistern_dev_{{ . }}], targetLabel: {{ . }}, replacement: $1 }
      {{- end }}
{{- end }}

{{- if .Values.monitoring.podMonitors.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "cistern.monitoringMetadata" (list $ "operator") }}
spec:
  selector:
    matchLabels: {{- include "cistern.selector" (list $ "operator") | nindent 6 }}
  {{- include "cistern.scrape" $ | nindent 2 }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "cistern.monitoringMetadata" (list $ "data-path") }}
spec:
  namespaceSelector: {{ empty .Values.watchNamespaces | ternary (dict "any" true) (dict "matchNames" .Values.watchNamespaces) | toJson }}
  selector:
    matchLabels: { app.kubernetes.io/managed-by: cistern-operator }
  {{- include "cistern.scrape" $ | nindent 2 }}
{{- end }}

{{- $alerts := .Values.monitoring.alerts }}
{{- if $alerts.enabled }}
{{- $rules := list }}
{{- $unknown := $alerts.disabled }}
{{- range $rule := (first (.Files.Get "files/alerts.yaml" | fromYaml).groups).rules }}
{{- $unknown = without $unknown $rule.alert }}
{{- with $alerts.runbookUrl }}
{{- $_ := set $rule.annotations "runbook_url" (printf "%s#%s" . (lower $rule.alert)) }}
{{- end }}
{{- if not (has $rule.alert $alerts.disabled) }}
{{- $rules = append $rules $rule }}
{{- end }}
{{- end }}
{{- with $unknown }}
{{- fail (printf "monitoring.alerts.disabled: there is no alert %s" (first .)) }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "cistern.monitoringMetadata" (list $ "alerts") }}
spec:
  groups:
    - name: cistern
      rules: {{- toYaml $rules | nindent 8 }}
{{- end }}

{{- $dashboard := .Values.monitoring.dashboard }}
{{- if $dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "cistern.name" $ }}-dashboard
  namespace: {{ $dashboard.namespace | default .Release.Namespace | quote }}
  labels:
    {{- include "cistern.labels" (list $ "monitoring") | nindent 4 }}
    {{ quote $dashboard.label }}: {{ quote $dashboard.labelValue }}
data:
  cistern.json: | {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
