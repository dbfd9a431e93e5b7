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

# One replica leads, and the others stand by. Failover needs a running operator, even when the leader's node is lost.
replicas: 2

# If not empty, the operator watches, and has rights in, only these namespaces. They must exist.
watchNamespaces: []

crds:
  # Installs and upgrades the CRDs. Only one release in a cluster may do so. Uninstalling leaves them.
  install: true

# Lets Kubernetes' own roles view, edit and admin cover caches, backups and restores. It goes with crds.install.
aggregateRoles: true

monitoring:
  # PodMonitors for the operator and the servers, and a PrometheusRule. They need the Prometheus operator's CRDs.
  podMonitors: false
  alerts: false
  # Labels by which your Prometheus selects those.
  labels: {}
  # Where you keep docs/runbook.md. Each alert links to its entry there.
  runbookUrl: docs/runbook.md
  # A ConfigMap with the dashboard, and the labels by which Grafana's sidecar finds it.
  dashboard: false
  dashboardLabels: {grafana_dashboard: "1"}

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
