apiVersion: pcache.dev/v1
kind: PersistentCache
metadata:
  name: carts
  labels: {team: checkout, tier: durable}
spec:
  memory: {limit: 2Gi}
  storage: {size: 8Gi}
---
apiVersion: pcache.dev/v1
kind: PersistentCache
metadata:
  name: orders
  labels: {team: checkout, tier: durable}
spec:
  memory: {limit: 4Gi}
  storage: {size: 16Gi}
  persistence:
    aof: {fsync: always}
