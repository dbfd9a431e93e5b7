# shellcheck shell=bash
# Starts and stops the cluster. Stopping leaves no process, mount, loop device or cgroup.

# shellcheck source=e2e/cluster.d/common.sh
source "${BASH_SOURCE%/*}/common.sh"

up() {
  local nodes=${1:-3} root node
  [[ $nodes == [1-9] ]] || fail "the number of nodes must be from 1 to 9, not '$nodes'"
  [[ -d /proc/sys/net/bridge ]] || modprobe br_netfilter
  down
  mkdir -p "$run/log"
  chmod 700 "$run"
  echo "$nodes" >"$run/nodes"
  cgroup_roots >"$run/cgroups"
  while read -r _ root; do make_cgroup "$root"; done <"$run/cgroups"
  credentials
  base_images
  daemon hub detached setsid unshare --net --mount --pid --fork --kill-child --mount-proc catatonit -- "$self" _hub
  echo $! >"$run/pid"
  for node in $(node_names); do
    await 240 is_ready_or_lost "$node"
    is_up || fail "the control plane stopped: $(tail -n 1 "$run/log/hub.log")"
  done
  await 120 in_hub kubectl get serviceaccount default
  in_hub kubectl get nodes
}

is_ready_or_lost() { ! kill -0 "$(<"$run/pid")" || in_hub kubectl wait --for condition=Ready "node/$1"; }

# The cluster outlives its caller, so it must not keep the caller's locks and pipes open.
detached() {
  local path descriptor
  for path in "/proc/$BASHPID/fd/"*; do
    descriptor=${path##*/}
    ((descriptor <= 2)) || exec {descriptor}>&-
  done
  exec "$@"
}

is_down() { ! is_up; }

# Ending the first process ends every other; mounts, links and loop devices go with the namespaces.
down() {
  local n root
  ! is_inside || fail "cannot be stopped from inside"
  if is_up; then
    for n in $(seq "$(<"$run/nodes")"); do (set_frozen "$n" 0) 2>/dev/null || true; done
    kill -KILL "$(first_child "$(<"$run/pid")")"
    await 60 is_down
  fi
  if [[ -f $run/cgroups ]]; then
    while read -r _ root; do
      [[ ! -d $root ]] || await 30 find "$root" -depth -type d -delete
    done <"$run/cgroups"
  fi
  rm -rf "$run"
}
