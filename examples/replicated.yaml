# A primary and two replicas. A write is acknowledged once two of them have it on disk, so a failover loses nothing.
apiVersion: pcache.dev/v1
kind: PersistentCache
metadata:
  name: accounts
spec:
  instances: 3
  replication: {mode: Sync}
