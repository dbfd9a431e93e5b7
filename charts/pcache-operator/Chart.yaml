apiVersion: v2
name: pcache-operator
description: Runs Redis-compatible caches that keep their data
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
