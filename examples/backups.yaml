# Nightly backups and a continuous archive in S3. The same manifest brings the data back in a new cluster once
# `bootstrap` is uncommented. The credentials are a Secret of your own:
#   kubectl create secret generic s3-backups --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
apiVersion: pcache.dev/v1
kind: PersistentCache
metadata:
  name: carts
spec:
  backup:
    schedule: "0 3 * * *"
    timeZone: Europe/Berlin
    destination:
      s3: {bucket: example-backups, region: eu-central-1, secretName: s3-backups}
      prefix: production
    retention: {last: 3, daily: 7, weekly: 4, archiveHours: 48}
    continuous: true
  # bootstrap: {endOfArchive: true}
