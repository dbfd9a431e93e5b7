# Makes an overlay's `images` also replace PCACHE_IMAGE, the image that the operator gives to servers and Jobs.
images:
  - kind: Deployment
    path: spec/template/spec/containers[]/env[]/value
