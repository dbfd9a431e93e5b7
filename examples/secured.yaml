# Needs the Secrets secured-tls and shop-cache. See docs/access.md.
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
