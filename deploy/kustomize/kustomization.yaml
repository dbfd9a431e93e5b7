# The operator with the chart's defaults. An overlay must say where the image `pcache` is; see docs/gitops.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../crds
  - namespace.yaml
  - operator.yaml
configurations:
  - image-fields.yaml
