#!/usr/bin/env bash
# hack/node.sh check                         Says why this machine cannot run the node, if it cannot.
# hack/node.sh run [--image NAME]… COMMAND…  Runs a command on a throw-away Kubernetes node, with KUBECONFIG set.
#
# The node has a real kubelet, and needs no Docker engine and no registry. It lives in network, mount, PID, IPC, UTS and
# cgroup namespaces of its own, with no route out. When the command ends, the kernel ends all else in them.
set -euo pipefail
source "$(dirname "$0")/cache.sh"
state=$cache/node-state

refuse() {
  echo "The test node $1." >&2
  exit 1
}

check() {
  local path
  command -v apt-get >/dev/null || refuse "needs Debian's packages"
  [ "$(id -u)" = 0 ] || refuse "needs root"
  grep -qs :memory: /proc/self/cgroup || refuse "needs cgroup v1"
  [ -w /sys/fs/cgroup/memory ] || refuse "needs to make cgroups"
  unshare --net --mount --pid --ipc --uts --cgroup --fork true 2>/dev/null || refuse "needs to make namespaces"
  for path in "$cache" "$here"; do
    case $path in /run/* | /var/lib/* | /var/log/*) refuse "has its own /run, /var/lib and /var/log, which would hide $path" ;; esac
  done
}

# They go beneath the caller's own, so that whatever limits the caller limits the node too.
make_cgroups() {
  local controller path group
  while IFS=: read -r _ controller path; do
    [ -n "$controller" ] || continue
    group=/sys/fs/cgroup/${controller#name=}${path%/}/saml-operator-node-$$
    echo "$group" >>"$state/cgroups"
    mkdir "$group"
    [ "$controller" != cpuset ] || for path in cpus mems; do cat "$group/../cpuset.$path" >"$group/cpuset.$path"; done
  done </proc/self/cgroup
}

remove_state() {
  local group
  [ ! -e "$state/cgroups" ] || while read -r group; do
    # A cgroup is busy until its last process has gone.
    for _ in $(seq 240); do
      [ -d "$group" ] || break
      find "$group" -depth -type d -delete 2>/dev/null || sleep 0.25
    done
    [ ! -d "$group" ] || refuse "could not remove $group"
  done <"$state/cgroups"
  rm -rf --one-file-system "$state"
}

end() {
  trap '' INT TERM HUP
  [ -z "${node:-}" ] || { kill -KILL "$node" && wait "$node"; } 2>/dev/null || true
  remove_state
}

run() {
  local programs group
  check
  programs=$("$here/node/install.sh")
  exec 9>"$cache/node.lock"
  flock --nonblock 9 || refuse "is running already"
  # What a run has left that was itself killed.
  remove_state
  trap end EXIT
  trap 'exit 130' INT TERM HUP
  mkdir -m 700 "$state"
  mkdir "$state/images"
  while [ "$1" = --image ]; do
    "$here/image.sh" save "$2" "$state/images/$#.tar"
    shift 2
  done
  make_cgroups
  (
    while read -r group; do echo $BASHPID >"$group/cgroup.procs"; done <"$state/cgroups"
    exec setpriv --pdeathsig KILL \
      unshare --net --mount --pid --ipc --uts --cgroup --fork --kill-child --mount-proc --propagation private \
      "$here/node/init.sh" "$state" "$programs" "$@"
  ) 9>&- <&0 &
  node=$!
  wait $node
}

case ${1:-} in
  check | run) "$@" ;;
  *) sed -n '2,3s/^# //p' "$0" >&2; exit 2 ;;
esac
