# shellcheck shell=bash
# Builds the project's image, loads it and installs the chart.

# shellcheck source=e2e/cluster.d/common.sh
source "${BASH_SOURCE%/*}/common.sh"

# Prints the folder that holds the three programs, having built them unless PROGRAMS_DIR names one.
compile() {
  local profile=${PROFILE:-release} folder
  if [[ -n ${PROGRAMS_DIR:-} ]]; then
    echo "$PROGRAMS_DIR"
    return
  fi
  case $profile in
    release) folder=release ;;
    dev) folder=debug ;;
    *) fail "PROFILE must be release or dev, not '$profile'" ;;
  esac
  say "compiling with the $profile profile"
  (cd "$repo" && cargo build --locked --profile "$profile" -p pcache-server -p pcache-operator -p pcache) || exit
  echo "$(cd "$repo" && cargo metadata --no-deps --format-version 1 | jq -r .target_directory)/$folder"
}

# Packs the programs as $scratch/image.tar.
pack() {
  local programs tag
  programs=$(compile)
  "$repo/.ci/image-root" "$programs" "$scratch/root"
  # The tag follows the contents, so that a changed program always replaces the running one.
  tag=$(tar -C "$scratch/root" --sort name --mtime @0 -c . | sha256sum | cut -c1-12)
  image "$scratch/root" "localhost/pcache:$tag" '["/usr/local/bin/pcache-server"]' "$scratch/image.tar" 65532:65532
}

install_chart() {
  local archive name
  "$self" status >/dev/null
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  archive=${IMAGE_ARCHIVE:-$scratch/image.tar}
  [[ -n ${IMAGE_ARCHIVE:-} ]] || pack
  name=$(tar -xOf "$archive" manifest.json | jq -er '.[0].RepoTags[0]') || fail "$archive holds no named image"
  say "loading $name"
  "$self" load "$archive"
  say "installing the chart"
  "$self" exec helm upgrade --install pcache-operator "${CHART_ARCHIVE:-$repo/charts/pcache-operator}" \
    --namespace pcache-system --create-namespace --wait --timeout 5m --hide-notes \
    --set-string "image.repository=${name%:*},image.tag=${name##*:}"
}
