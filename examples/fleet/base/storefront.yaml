apiVersion: pcache.dev/v1
kind: PersistentCache
metadata:
  name: pages
  labels: {team: storefront, tier: disposable}
spec:
  memory: {limit: 1Gi, evictionPolicy: allkeys-lru}
  persistence:
    rdb: {enabled: false}
    aof: {enabled: false}
