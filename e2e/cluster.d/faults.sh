# shellcheck shell=bash
# Faults that tests inject.

# shellcheck source=e2e/cluster.d/common.sh
source "${BASH_SOURCE%/*}/common.sh"

# A container's first process ignores SIGKILL sent from inside, so this goes through its node: crash NAMESPACE POD
crash() {
  local node id
  read -r node id < <(in_hub kubectl -n "$1" get pod "$2" -o 'jsonpath={.spec.nodeName} {.status.containerStatuses[0].containerID}{"\n"}')
  in_node "${node#node-}" ctr -n k8s.io task kill --signal KILL "${id#containerd://}"
}

# set_frozen NODE 0|1
set_frozen() {
  local states=(THAWED FROZEN)
  require_node "$1"
  if cgroup_v2; then
    echo "$2" >"/sys/fs/cgroup/${home##*/}/node-$1/cgroup.freeze"
  else
    echo "${states[$2]}" >"$(sed -n 's/^freezer //p' "$run/cgroups")/node-$1/freezer.state"
  fi
}

# set_link NODE SETTING...
set_link() {
  require_node "$1"
  in_hub ip link set "node-$1" "${@:2}"
}

signal_api() { in_hub kill "-$1" "$(<"$run/api.pid")"; }
