# shellcheck shell=bash
# The cluster's certificates, tokens and kubeconfigs. They are made afresh at every start.

# shellcheck source=e2e/cluster.d/common.sh
source "${BASH_SOURCE%/*}/common.sh"

certificate() {
  local output
  output=$(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 "$@" 2>&1) ||
    fail "cannot make a certificate: $output"
}

# rustls refuses a CA certificate as a server's own, so the API server gets a leaf.
credentials() {
  local user token
  certificate -subj /CN=cluster-ca -keyout "$run/ca.key" -out "$run/ca.crt"
  certificate -subj /CN=kube-apiserver -keyout "$run/api.key" -out "$run/api.crt" \
    -CA "$run/ca.crt" -CAkey "$run/ca.key" -addext basicConstraints=CA:FALSE \
    -addext subjectAltName=IP:10.200.0.1,IP:10.96.0.1,DNS:kubernetes.default.svc
  for user in admin $(node_names); do
    token=$(openssl rand -hex 16)
    if [[ $user == admin ]]; then
      echo "$token,admin,admin,system:masters"
    else
      echo "$token,system:node:$user,$user,system:nodes"
    fi >>"$run/tokens.csv"
    cat >"$run/$user.kubeconfig" <<END
apiVersion: v1
kind: Config
clusters: [{name: local, cluster: {server: "$api", certificate-authority: "$run/ca.crt"}}]
users: [{name: $user, user: {token: "$token"}}]
contexts: [{name: local, context: {cluster: local, user: $user}}]
current-context: local
END
  done
}
