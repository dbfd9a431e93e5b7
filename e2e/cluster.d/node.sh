# shellcheck shell=bash
# One node: its namespaces, network, containerd, kubelet and kube-proxy.

# shellcheck source=e2e/cluster.d/common.sh
source "${BASH_SOURCE%/*}/common.sh"

kube_proxy() {
  daemon "$1-proxy" kube-proxy --kubeconfig "$run/admin.kubeconfig" --hostname-override "$2" --proxy-mode nftables \
    --cluster-cidr 10.244.0.0/16 --oom-score-adj 0 --conntrack-max-per-core 0
}

enter_node() {
  local root
  while read -r _ root; do
    make_cgroup "$root/node-$1"
    echo "$BASHPID" >"$root/node-$1/cgroup.procs"
  done <"$run/cgroups"
  exec unshare --net --uts --ipc --cgroup --mount --propagation slave --pid --fork --kill-child --mount-proc \
    catatonit -- "$self" _node "$1"
}

# The first process of one node's namespaces.
node_main() {
  local n=$1 name=node-$1 dir=$run/node-$1 other setting kept
  mkdir -p "$dir"/{lib,log,cni,sysctl}
  touch "$dir/unshared"
  hostname "$name"
  await 10 ip link show eth0
  ip link set lo up
  ip addr add "10.200.0.1$n/24" dev eth0
  ip link set eth0 up
  ip route add default via 10.200.0.1
  for other in $(seq "$(<"$run/nodes")"); do
    ((other == n)) || ip route add "10.244.$other.0/24" via "10.200.0.1$other"
  done
  sysctl -qw net.ipv4.ip_forward=1

  mount -t tmpfs tmpfs /run
  mount --bind "$dir/log" /var/log
  mount_sys
  # The kubelet would write these machine-wide settings. It is shown the values it wants instead.
  for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
    kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
    echo "${setting#*=}" >"$dir/sysctl/${setting//\//.}"
    mount --bind "$dir/sysctl/${setting//\//.}" "/proc/sys/${setting%=*}"
  done
  # The kubelet's device-plugin socket ignores --root-dir.
  mount -t tmpfs tmpfs "$dir/lib"
  # Its bin may be a link to that of another home.
  for kept in "$(readlink -f "$bin")" "$home"; do
    [[ $kept != /var/lib/* ]] || mount --mkdir --rbind "$kept" "$dir/lib/${kept#/var/lib/}"
  done
  mount --rbind "$dir/lib" /var/lib
  mount --make-rshared /

  cat >"$dir/cni/pods.conflist" <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "bridge", "bridge": "cni0", "isDefaultGateway": true,
 "hairpinMode": true, "ipam": {"type": "host-local", "subnet": "10.244.$n.0/24", "dataDir": "/run/cni-ipam"}}]}
END
  cat >"$dir/containerd.toml" <<END
version = 3
root = "$dir/containerd"
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.nri.v1.nri"]
[plugins.'io.containerd.cri.v1.images'.pinned_images]
sandbox = "localhost/pause:1"
[plugins.'io.containerd.cri.v1.runtime']
restrict_oom_score_adj = true
disable_apparmor = true
[plugins.'io.containerd.cri.v1.runtime'.cni]
bin_dirs = ["/usr/lib/cni"]
conf_dir = "$dir/cni"
END
  cat >"$dir/kubelet.yaml" <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
failCgroupV1: false
failSwapOn: false
cgroupDriver: cgroupfs
oomScoreAdj: 0
maxOpenFiles: $(ulimit -Hn)
clusterDNS: [10.200.0.1]
clusterDomain: cluster.local
resolvConf: ""
makeIPTablesUtilChains: false
volumePluginDir: $dir/flex
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 50Mi}
authentication: {x509: {clientCAFile: "$run/ca.crt"}}
authorization: {mode: AlwaysAllow}
END
  daemon "$name-containerd" containerd --config "$dir/containerd.toml"
  await 30 ctr version
  ctr -n k8s.io images import "$run/pause.tar"
  ctr -n k8s.io images import "$run/busybox.tar"
  daemon "$name-kubelet" kubelet --config "$dir/kubelet.yaml" --kubeconfig "$run/$name.kubeconfig" \
    --root-dir "$dir/kubelet" --cert-dir "$dir/pki" --node-ip "10.200.0.1$n"
  kube_proxy "$name" "$name"
  wait
}
