{{- define "pcache.name" -}}
{{ ternary .Release.Name (printf "%s-pcache-operator" .Release.Name) (contains "pcache" .Release.Name) | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "pcache.selector" -}}
app.kubernetes.io/name: pcache-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "pcache.labels" -}}
{{ include "pcache.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "pcache.image" -}}
{{ required "set image.repository to where you pushed the image" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "pcache.subjects" -}}
subjects:
  - {kind: ServiceAccount, name: {{ include "pcache.name" . }}, namespace: {{ .Release.Namespace | quote }}}
{{- end }}

{{/* What the operator may do wherever it watches. Server-side apply needs both create and patch. */}}
{{- define "pcache.rules" -}}
rules:
  - apiGroups: [pcache.dev]
    resources: [persistentcaches]
    verbs: [get, list, watch]
  - apiGroups: [pcache.dev]
    resources: [cachebackups, cacherestores]
    verbs: [get, list, watch, create, delete]
  # For the finalizer that a restore holds while it replaces files.
  - apiGroups: [pcache.dev]
    resources: [cacherestores]
    verbs: [patch]
  - apiGroups: [pcache.dev]
    resources: [persistentcaches/status, cachebackups/status, cacherestores/status]
    verbs: [patch]
  # For owner references, where the API server checks who may set them.
  - apiGroups: [pcache.dev]
    resources: [persistentcaches/finalizers, cachebackups/finalizers, cacherestores/finalizers]
    verbs: [update]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch]
  # A Job runs each backup and restore, and a Deployment each continuous archive.
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [configmaps, services]
    verbs: [get, list, watch, create, patch]
  # The same check asks for delete of whoever changes an object's owner, as storage.whenDeleted does. The operator
  # itself deletes no Secret, and a claim only to rebuild a replica.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create, patch, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch, patch, delete]
  - apiGroups: [""]
    resources: [pods/resize]
    verbs: [patch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
{{- end }}
