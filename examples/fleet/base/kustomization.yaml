# Each team's caches, with only what is particular to them. The environments add the platform's policy.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - checkout.yaml
  - storefront.yaml
