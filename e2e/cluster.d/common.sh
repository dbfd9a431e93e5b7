# shellcheck shell=bash disable=SC2034
# Paths, waiting, and the ways into the cluster's namespaces: what every other part uses.

parts=${BASH_SOURCE%/*}
repo=${parts%/e2e/cluster.d}
self=$repo/e2e/cluster
home=${CLUSTER_HOME:-/var/lib/pcache-cluster}
bin=$home/bin
run=$home/run
api=https://10.200.0.1:6443
[[ $PATH == "$bin":* ]] || export PATH=$bin:/usr/sbin:$PATH
export CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS=1

say() { echo "cluster: $*" >&2; }

fail() {
  say "$@"
  exit 1
}

# Waits up to $1 seconds for a command to succeed.
await() {
  local deadline=$((SECONDS + $1 * ${CLUSTER_PATIENCE:-1}))
  shift
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || { echo "timed out: $* (logs: $run/log)" >&2; return 1; }
    sleep 0.2
  done
}

# Runs a program in the background with a log of its own.
daemon() {
  local name=$1
  shift
  "$@" >>"$run/log/$name.log" 2>&1 </dev/null &
}

node_names() { seq -f node-%g "$(<"$run/nodes")"; }

# The first process inside the namespaces that the unshare with this id made.
first_child() { cut -d' ' -f1 "/proc/$1/task/$1/children"; }

# Inside, the machine's process ids cannot be seen, so `in_hub` leaves a mark for nested calls.
is_inside() { [[ ${CLUSTER_INSIDE:-} == "$home" ]]; }

is_up() { [[ -f $run/pid ]] && grep -qa _hub "/proc/$(<"$run/pid")/cmdline" 2>/dev/null; }

in_hub() {
  if is_inside; then
    "$@"
    return
  fi
  is_up || { say "not running: start it with 'e2e/cluster up'"; return 1; }
  CLUSTER_INSIDE=$home KUBECONFIG=$run/admin.kubeconfig \
    nsenter --target "$(first_child "$(<"$run/pid")")" --net --mount --pid --wdns="$PWD" "$@"
}

require_node() { [[ -f $run/node-$1/pid ]] || fail "there is no node $1"; }

in_node() {
  local pid
  require_node "$1"
  pid=$(<"$run/node-$1/pid")
  shift
  in_hub nsenter --target "$(in_hub cut -d' ' -f1 "/proc/$pid/task/$pid/children")" --net --mount --pid --uts "$@"
}
