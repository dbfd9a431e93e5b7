{{- /* Failover needs an operator most while nodes are being drained. */}}
{{- if gt (int .Values.replicas) 1 }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "pcache.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "pcache.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "pcache.selector" . | nindent 6 }}
{{- end }}
