# shellcheck shell=bash
# Gives the cluster and each node a cgroup of its own, on cgroup v1 and v2.

# shellcheck source=e2e/cluster.d/common.sh
source "${BASH_SOURCE%/*}/common.sh"

cgroup_v2() { [[ -f /sys/fs/cgroup/cgroup.controllers ]]; }

# One line for each cgroup hierarchy: its name, and the cluster's folder in it. On v1 that is under
# the caller's cgroup; v2 lets no cgroup that holds processes hand controllers down.
cgroup_roots() {
  local name path
  if cgroup_v2; then
    echo "unified /sys/fs/cgroup/${home##*/}"
    return
  fi
  while IFS=: read -r _ name path; do
    [[ -z $name ]] || echo "$name /sys/fs/cgroup/${name#name=}${path%/}/${home##*/}"
  done </proc/self/cgroup
}

make_cgroup() {
  mkdir -p "$1"
  if cgroup_v2; then
    sed 's/[^ ][^ ]*/+&/g' "$1/../cgroup.controllers" >"$1/../cgroup.subtree_control"
  elif [[ -f $1/cpuset.cpus ]]; then
    cat "$1/../cpuset.cpus" >"$1/cpuset.cpus"
    cat "$1/../cpuset.mems" >"$1/cpuset.mems"
  fi
}

# Moves a v2 cgroup's processes one level down, so that its kubelet can make cgroups with limits.
vacate() {
  local process
  mkdir "$1/system"
  while read -r process <"$1/cgroup.procs"; do
    echo "$process" >"$1/system/cgroup.procs" 2>/dev/null || true
  done
  make_cgroup "$1/system"
}

# Gives a node a /sys whose cgroup root is the node's own cgroup.
mount_sys() {
  local hierarchy
  if cgroup_v2; then
    mount -t sysfs sysfs /sys
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    return
  fi
  mount -t sysfs sysfs /sys
  mount -t tmpfs tmpfs /sys/fs/cgroup
  while read -r hierarchy _; do
    mount --mkdir -t cgroup -o "$hierarchy" cgroup "/sys/fs/cgroup/${hierarchy#name=}"
  done <"$run/cgroups"
}
