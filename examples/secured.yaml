# Needs the Secrets shop-cache, and secured-tls with a certificate for secured.NAMESPACE.svc. See docs/access.md.
apiVersion: pcache.dev/v1
kind: PersistentCache
metadata:
  name: secured
spec:
  auth:
    users:
      - name: shop
        secretName: shop-cache
        rules: ~cart:* +@all -@dangerous
  tls:
    secretName: secured-tls
  networkPolicy:
    enabled: true
    clients:
      - podSelector:
          matchLabels: {app: shop}
