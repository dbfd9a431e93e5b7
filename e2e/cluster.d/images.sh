# shellcheck shell=bash
# Makes images without a builder and hands them to the nodes without a registry.

# shellcheck source=e2e/cluster.d/common.sh
source "${BASH_SOURCE%/*}/common.sh"

# Packs a folder as a one-layer image: image FOLDER NAME ENTRYPOINT_JSON OUT.tar [USER]
image() {
  local work
  work=$(mktemp -d)
  tar -C "$1" --owner 0 --group 0 --sort name --mtime @0 -cf "$work/layer.tar" .
  jq -n --arg layer "sha256:$(sha256sum <"$work/layer.tar" | cut -d' ' -f1)" --argjson entrypoint "$3" \
    --arg architecture "$(dpkg --print-architecture)" --arg user "${5:-}" \
    '{os: "linux", architecture: $architecture, rootfs: {type: "layers", diff_ids: [$layer]},
      config: {Entrypoint: $entrypoint, User: $user, Env: ["PATH=/usr/local/bin:/bin"]}}' >"$work/config.json"
  jq -n --arg name "$2" '[{Config: "config.json", RepoTags: [$name], Layers: ["layer.tar"]}]' >"$work/manifest.json"
  tar -C "$work" -cf "$4" layer.tar config.json manifest.json
  rm -r "$work"
}

base_images() {
  mkdir -p "$run/pause" "$run/busybox/bin"
  cp "$(command -v catatonit)" "$run/pause/"
  image "$run/pause" localhost/pause:1 '["/catatonit", "-P"]' "$run/pause.tar"
  cp "$(command -v busybox)" "$run/busybox/bin/"
  chroot "$run/busybox" /bin/busybox --install -s /bin
  image "$run/busybox" localhost/busybox:1 '[]' "$run/busybox.tar"
}

load() {
  local n
  for n in $(seq "$(<"$run/nodes")"); do in_node "$n" ctr -n k8s.io images import - <"$1" >/dev/null; done
}
