apiVersion: v1
kind: Namespace
metadata:
  name: pcache-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
