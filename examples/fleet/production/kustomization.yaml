# Every durable cache gets replicas, nightly backups and an archive.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: production
resources:
  - ../base
patches:
  - target: {kind: PersistentCache, labelSelector: tier=durable}
    patch: |
      apiVersion: pcache.dev/v1
      kind: PersistentCache
      metadata: {name: any}
      spec:
        instances: 3
        replication: {mode: Sync}
        backup:
          schedule: "0 3 * * *"
          destination:
            s3: {bucket: example-backups, secretName: s3-backups}
          retention: {daily: 7, weekly: 4}
          continuous: true
