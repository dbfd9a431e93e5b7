{{- $name := include "pcache.name" . }}
{{- $labels := include "pcache.labels" . | fromYaml }}
{{- with .Values.monitoring }}
{{- if .podMonitors }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{ merge (dict) $labels .labels | toJson }}
spec:
  selector:
    matchLabels: {{- include "pcache.selector" $ | nindent 6 }}
  podMetricsEndpoints:
    # A cache's series name the cache's namespace, which must not be replaced by the operator's.
    - {port: metrics, honorLabels: true}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-servers
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{ merge (dict) $labels .labels | toJson }}
spec:
  namespaceSelector: {{ ternary (dict "any" true) (dict "matchNames" $.Values.watchNamespaces) (empty $.Values.watchNamespaces) | toJson }}
  selector:
    matchLabels:
      app.kubernetes.io/managed-by: pcache-operator
      app.kubernetes.io/component: server
  podMetricsEndpoints:
    - port: metrics
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_pcache_dev_cache], targetLabel: cache}
{{- end }}
{{- if .alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{ merge (dict) $labels .labels | toJson }}
{{- $rules := $.Files.Get "monitoring/alerts.yaml" | fromYaml }}
{{- range $group := $rules.groups }}
{{- range $group.rules }}
{{- $_ := set .annotations "runbook_url" (replace "docs/runbook.md" $.Values.monitoring.runbookUrl .annotations.runbook_url) }}
{{- end }}
{{- end }}
spec: {{- toYaml $rules | nindent 2 }}
{{- end }}
{{- if .dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{ merge (dict) $labels .dashboardLabels | toJson }}
data:
  pcache.json: {{ $.Files.Get "monitoring/dashboard.json" | toJson }}
{{- end }}
{{- end }}
