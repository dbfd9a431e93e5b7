# shellcheck shell=bash
# How the demo, and the checks that go on from it, reach the cache `sessions` and state what they expect.

patience=${CLUSTER_PATIENCE:-1}
namespace=demo
host=sessions.$namespace.svc.cluster.local

step() { printf '\n== %s\n' "$*"; }

kubectl() { e2e/cluster exec kubectl --namespace "$namespace" "$@"; }

# Prints a kubectl command as a user would type it, and runs it.
show() {
  local word line='$ kubectl'
  for word in "$@"; do
    [[ $word != *" "* ]] || word="'$word'"
    line+=" $word"
  done
  echo "$line"
  kubectl "$@"
}

read_password() { password=$(kubectl get secret sessions-auth -o 'go-template={{.data.password | base64decode}}'); }
redis() { e2e/cluster exec redis-cli -h "$host" -a "$password" --no-auth-warning "$@"; }

# expect WHAT WANTED FOUND
expect() {
  echo "$1: $3"
  [[ $3 == "$2" ]] || {
    echo "${0##*/}: expected $2" >&2
    exit 1
  }
}

# Waits up to five minutes for a command to succeed.
await() {
  local deadline=$((SECONDS + 300 * patience))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || {
      echo "${0##*/}: timed out waiting for: $*" >&2
      exit 1
    }
    sleep 1
  done
}

restarts() { kubectl get pod sessions-0 -o 'jsonpath={.status.containerStatuses[0].restartCount}'; }
