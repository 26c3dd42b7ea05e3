#!/usr/bin/env bash
# init.sh STATE PROGRAMS COMMAND…: process 1 of the node. It starts Kubernetes, and then runs the command.
set -euo pipefail
[ $$ = 1 ] || { echo "Only hack/node.sh may run this: it would change this machine's own mounts." >&2; exit 2; }
parts=$(dirname "$0") state=$1 programs=$2
shift 2
address=10.244.0.1 pods=10.244.0.0/24 services=10.96.0.0/24
export KUBECONFIG=$state/kubeconfig TMPDIR=$state/tmp

start() {
  env -i "PATH=$PATH" "HOME=$state" "TMPDIR=$TMPDIR" "$@" >"log/$1" 2>&1 </dev/null &
}

await() {
  for _ in $(seq 480); do "$@" >log/await 2>&1 && return; sleep 0.25; done
  tail -n 8 log/* >&2
  echo "The node gave up waiting for: $*" >&2
  return 1
}

start_control_plane() {
  start etcd --data-dir etcd --unsafe-no-fsync --listen-client-urls http://127.0.0.1:2379 \
    --advertise-client-urls http://127.0.0.1:2379 --listen-peer-urls http://127.0.0.1:2380
  # With no default route, this and the kubelet must be told their address.
  start kube-apiserver --advertise-address $address --etcd-servers http://127.0.0.1:2379 \
    --service-cluster-ip-range $services --authorization-mode RBAC \
    --tls-cert-file api.crt --tls-private-key-file api.key --client-ca-file ca.crt \
    --service-account-issuer https://kubernetes.default.svc --service-account-key-file accounts.key \
    --service-account-signing-key-file accounts.key --kubelet-preferred-address-types InternalIP \
    --kubelet-client-certificate admin.crt --kubelet-client-key admin.key
  await kubectl get --raw /readyz
  start kube-controller-manager --kubeconfig kubeconfig --leader-elect=false --secure-port 0 --root-ca-file ca.crt \
    --service-account-private-key-file accounts.key --flex-volume-plugin-dir /var/lib/kubelet/volume-plugins
  start kube-scheduler --kubeconfig kubeconfig --leader-elect=false --secure-port 0
  start coredns -conf Corefile
}

start_kubelet() {
  start containerd --config containerd.toml
  await ctr -n k8s.io images import "$programs/pause.tar"
  start kubelet --kubeconfig "$KUBECONFIG" --config kubelet.yaml --node-ip $address
  find images -name '*.tar' | while read -r image; do
    ctr -n k8s.io images import "$image" >/dev/null
    rm "$image"
  done
  await kubectl get node node
  # The size of the connection table is the whole machine's, so it is left alone.
  start kube-proxy --kubeconfig kubeconfig --cluster-cidr $pods --conntrack-max-per-core 0 --oom-score-adj 0
  await kubectl wait node/node --for condition=Ready --timeout 0
  await kubectl get serviceaccount default
}

(
  cd "$state"
  export HOME=$state PATH=$programs/kubernetes:$programs/usr/bin:$programs/usr/sbin:/usr/sbin:/usr/bin:/sbin:/bin
  mkdir -p log cni sysctl tmp var/lib var/log
  source "$parts/isolate.sh"
  source "$parts/configure.sh"
  start_control_plane
  start_kubelet
)
echo "The node is up, after $SECONDS s." >&2
# Not with exec: process 1 must go on reaping the orphans.
PATH=$programs/kubernetes:$PATH "$@" <&0 &
wait $!
