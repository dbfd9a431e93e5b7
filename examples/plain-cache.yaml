# No persistence: the least recently used keys make room for new ones.
apiVersion: pcache.dev/v1
kind: PersistentCache
metadata:
  name: pages
spec:
  memory: {limit: 512Mi, dataPercent: 70, evictionPolicy: allkeys-lru}
  storage: {size: 1Gi, whenDeleted: Delete}
  persistence:
    rdb: {enabled: false}
    aof: {enabled: false}
