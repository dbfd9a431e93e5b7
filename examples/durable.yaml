# Every write is on disk before it is acknowledged. The password comes from a Secret of your own:
#   kubectl create secret generic orders-password --from-literal=password=...
apiVersion: pcache.dev/v1
kind: PersistentCache
metadata:
  name: orders
spec:
  memory: {limit: 4Gi, dataPercent: 60}
  cpu: {request: 1}
  storage: {size: 20Gi}
  persistence:
    aof: {fsync: always, autoRewriteMinSize: 256Mi}
  auth: {secretName: orders-password}
  config:
    slowlog-log-slower-than: "5000"
  pod:
    labels: {team: checkout}
    tolerations:
      - {key: dedicated, value: caches, effect: NoSchedule}
