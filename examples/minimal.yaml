# 1Gi of memory, a 5Gi volume, snapshots and the AOF. Clients use the Service carts and the Secret carts-auth.
apiVersion: pcache.dev/v1
kind: PersistentCache
metadata:
  name: carts
