# shellcheck shell=bash
# The hub: the namespaces that hold the control plane and enclose the nodes.

# shellcheck source=e2e/cluster.d/common.sh
source "${BASH_SOURCE%/*}/common.sh"

# The first process of the outer namespaces: the control plane, DNS, volumes and the bridge that joins the nodes.
hub() {
  export KUBECONFIG=$run/admin.kubeconfig
  mount --make-rshared /
  echo -e 'nameserver 10.200.0.1\nsearch default.svc.cluster.local svc.cluster.local cluster.local' >"$run/resolv.conf"
  mount --bind "$run/resolv.conf" /etc/resolv.conf
  ip link set lo up
  ip link add br0 type bridge
  ip addr add 10.200.0.1/24 dev br0
  ip link set br0 up
  ip route add 10.96.0.0/16 dev br0
  # Frames between nodes must not pass through this namespace's own Service rules.
  sysctl -qw net.bridge.bridge-nf-call-iptables=0

  daemon etcd etcd --data-dir "$run/etcd" --unsafe-no-fsync --log-level warn
  daemon apiserver kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address 10.200.0.1 \
    --service-cluster-ip-range 10.96.0.0/16 --tls-cert-file "$run/api.crt" --tls-private-key-file "$run/api.key" \
    --token-auth-file "$run/tokens.csv" --authorization-mode Node,RBAC --allow-privileged \
    --enable-admission-plugins NodeRestriction,OwnerReferencesPermissionEnforcement \
    --service-account-issuer https://kubernetes.default.svc --service-account-key-file "$run/api.crt" \
    --service-account-signing-key-file "$run/api.key" --kubelet-preferred-address-types InternalIP \
    --kubelet-client-certificate "$run/api.crt" --kubelet-client-key "$run/api.key"
  echo $! >"$run/api.pid"
  await 60 kubectl get --raw /readyz
  daemon controller-manager kube-controller-manager --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0 \
    --root-ca-file "$run/ca.crt" --service-account-private-key-file "$run/api.key" --flex-volume-plugin-dir "$run/flex" \
    --kube-api-qps 100 --kube-api-burst 200 --pvclaimbinder-sync-period 2s
  daemon scheduler kube-scheduler --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0
  cat >"$run/Corefile" <<END
cluster.local {
  kubernetes {
    kubeconfig $KUBECONFIG
  }
}
END
  daemon dns coredns -conf "$run/Corefile"
  daemon volumes "$parts/volumes" "$run/volumes"

  local n pid
  for n in $(seq "$(<"$run/nodes")"); do
    daemon "node-$n" enter_node "$n"
    pid=$!
    await 10 test -e "$run/node-$n/unshared"
    echo "$pid" >"$run/node-$n/pid"
    ! cgroup_v2 || vacate "/sys/fs/cgroup/${home##*/}/node-$n"
    ip link add "node-$n" type veth peer name eth0 netns "$pid"
    ip link set "node-$n" master br0 up
    ip route add "10.244.$n.0/24" via "10.200.0.1$n"
  done
  # So that Services answer here too. It asks for a Node of its own name, and only reads its address.
  await 60 kubectl get node node-1
  kube_proxy hub node-1
  wait
}
