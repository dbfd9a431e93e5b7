# Every cache is small, and takes its volume with it when it is removed from Git.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: staging
resources:
  - ../base
patches:
  - target: {kind: PersistentCache}
    patch: |
      apiVersion: pcache.dev/v1
      kind: PersistentCache
      metadata: {name: any}
      spec:
        memory: {limit: 256Mi}
        storage: {size: 1Gi, whenDeleted: Delete}
