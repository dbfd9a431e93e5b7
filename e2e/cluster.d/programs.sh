# shellcheck shell=bash
# Builds the cluster's programs from the Go modules pinned in programs/.

# shellcheck source=e2e/cluster.d/common.sh
source "${BASH_SOURCE%/*}/common.sh"

sources_digest() { cat "$parts"/programs/{go.mod,go.sum,coredns/main.go} | sha256sum; }

is_built() { [[ -f $bin/.sources && $(<"$bin/.sources") == "$(sources_digest)" ]]; }

build() {
  local package=k8s.io/component-base/version version minor out sudo=()
  "$repo/.ci/setup"
  version=$(go -C "$parts/programs" list -m -f '{{.Version}}' k8s.io/kubernetes)
  IFS=. read -r _ minor _ <<<"$version"
  say "building Kubernetes $version and its companions into $bin: about 10 minutes on two cores, once"
  out=$(mktemp -d)
  CGO_ENABLED=0 GOGC=400 go -C "$parts/programs" build -v -buildvcs=false -trimpath -gcflags=all=-dwarf=false \
    -tags no_btrfs,no_devmapper,no_zfs,grpcnotrace -o "$out/" \
    -ldflags "-s -w -X $package.gitVersion=$version -X $package.gitMajor=1 -X $package.gitMinor=$minor" \
    tool 2>&1 | summarize_go_output
  mv "$out/server" "$out/etcd"
  sources_digest >"$out/.sources"
  ((EUID == 0)) || sudo=(sudo)
  # The digest goes last: it says that all the programs are in place.
  "${sudo[@]}" install -D -t "$bin" "$out"/* "$out/.sources"
  rm -r "$out"
}

# Go names each of several thousand modules and packages. This counts them, and lets errors through.
summarize_go_output() {
  local line modules=0 packages=0
  while IFS= read -r line; do
    case $line in
      "go: downloading "*) ((++modules % 100)) || say "$modules modules downloaded" ;;
      *" "*) echo "$line" >&2 ;;
      *) ((++packages % 200)) || say "$packages packages compiled" ;;
    esac
  done
}
