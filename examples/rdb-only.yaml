# Snapshots only: a crash loses the writes since the last one. To turn the AOF on, with no restart:
#   kubectl patch pcache sessions --type merge -p '{"spec": {"persistence": {"aof": {"enabled": true}}}}'
apiVersion: pcache.dev/v1
kind: PersistentCache
metadata:
  name: sessions
spec:
  memory: {limit: 256Mi}
  storage: {size: 1Gi}
  persistence:
    rdb:
      savePoints:
        - {seconds: 300, changes: 1}
        - {seconds: 60, changes: 1000}
    aof: {enabled: false}
