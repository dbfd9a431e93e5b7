# The one image that holds the operator, the server and the command-line tool.
image:
  # Required: where you pushed it.
  repository: ""
  # The chart's appVersion if empty.
  tag: ""
  # For the operator's pods.
  pullPolicy: IfNotPresent
# For the operator's pods. A cache names its own in spec.pod.imagePullSecrets.
imagePullSecrets: []

# One replica leads, and the others stand by. Run two if caches have replicas: failover needs a running operator.
replicas: 1

# If not empty, the operator watches, and has rights in, only these namespaces. They must exist.
watchNamespaces: []

crds:
  # Installs and upgrades the CRDs. Only one release in a cluster may do so. Uninstalling leaves them.
  install: true

# error, warn, info or debug.
logLevel: info

resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 256Mi}

podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
# If empty, the replicas prefer different nodes.
affinity: {}
priorityClassName: ""
