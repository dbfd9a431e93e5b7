{{- /* Whoever may edit a namespace can already use its Secrets and volumes, so a restore gives them nothing new. */}}
{{- if and .Values.crds.install .Values.aggregateRoles }}
{{- $verbs := dict "view" (list "get" "list" "watch") "edit" (list "create" "update" "patch" "delete" "deletecollection") }}
{{- range $role, $allowed := $verbs }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: pcache-{{ $role }}
  labels:
    {{- include "pcache.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [pcache.dev]
    resources: [persistentcaches, persistentcaches/scale, cachebackups, cacherestores]
    verbs: {{ toJson $allowed }}
{{- end }}
{{- end }}
