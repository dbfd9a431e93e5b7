# Generated from the chart by `make kustomize`.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pcache-operator
  namespace: "pcache-system"
  labels:
    app.kubernetes.io/name: pcache-operator
    app.kubernetes.io/instance: "pcache-operator"
    app.kubernetes.io/version: "0.1.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: pcache-operator
      app.kubernetes.io/instance: "pcache-operator"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pcache-operator
  namespace: "pcache-system"
  labels:
    app.kubernetes.io/name: pcache-operator
    app.kubernetes.io/instance: "pcache-operator"
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: pcache-operator
      app.kubernetes.io/instance: "pcache-operator"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: pcache-operator
        app.kubernetes.io/name: pcache-operator
        app.kubernetes.io/version: 0.1.0
    spec:
      serviceAccountName: pcache-operator
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                # The pods that an upgrade replaces must not push the new ones together.
                matchLabelKeys: [pod-template-hash]
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: pcache-operator
                    app.kubernetes.io/instance: "pcache-operator"
      containers:
        - name: operator
          image: "pcache:0.1.0"
          imagePullPolicy: IfNotPresent
          command: [/usr/local/bin/pcache-operator]
          args:
            - --image=$(PCACHE_IMAGE)
            - --lease=pcache-operator
          env:
            # Not written into the argument, so that Kustomize can replace it with the container's image.
            - name: PCACHE_IMAGE
              value: "pcache:0.1.0"
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: RUST_LOG
              value: warn,pcache_operator=info,kube_runtime::controller=info
          ports:
            - {name: metrics, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 50m
              memory: 64Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: pcache-operator
  namespace: "pcache-system"
  labels:
    app.kubernetes.io/name: pcache-operator
    app.kubernetes.io/instance: "pcache-operator"
    app.kubernetes.io/version: "0.1.0"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: "pcache-system:pcache-operator"
  labels:
    app.kubernetes.io/name: pcache-operator
    app.kubernetes.io/instance: "pcache-operator"
    app.kubernetes.io/version: "0.1.0"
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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: "pcache-system:pcache-operator"
  labels:
    app.kubernetes.io/name: pcache-operator
    app.kubernetes.io/instance: "pcache-operator"
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "pcache-system:pcache-operator"}
subjects:
  - {kind: ServiceAccount, name: pcache-operator, namespace: "pcache-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: pcache-operator-lease
  namespace: "pcache-system"
  labels:
    app.kubernetes.io/name: pcache-operator
    app.kubernetes.io/instance: "pcache-operator"
    app.kubernetes.io/version: "0.1.0"
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [pcache-operator]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: pcache-operator-lease
  namespace: "pcache-system"
  labels:
    app.kubernetes.io/name: pcache-operator
    app.kubernetes.io/instance: "pcache-operator"
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: pcache-operator-lease}
subjects:
  - {kind: ServiceAccount, name: pcache-operator, namespace: "pcache-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: pcache-edit
  labels:
    app.kubernetes.io/name: pcache-operator
    app.kubernetes.io/instance: "pcache-operator"
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [pcache.dev]
    resources: [persistentcaches, persistentcaches/scale, cachebackups, cacherestores]
    verbs: ["create","update","patch","delete","deletecollection"]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: pcache-view
  labels:
    app.kubernetes.io/name: pcache-operator
    app.kubernetes.io/instance: "pcache-operator"
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [pcache.dev]
    resources: [persistentcaches, persistentcaches/scale, cachebackups, cacherestores]
    verbs: ["get","list","watch"]
