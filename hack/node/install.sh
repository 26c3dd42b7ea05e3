#!/usr/bin/env bash
# Gets the node's programs, once, and prints the folder that holds them.
set -euo pipefail
hack=$(cd "$(dirname "$0")/.." && pwd)
source "$hack/cache.sh"
"$hack/system-packages.sh" >&2
kubernetes=$("$hack/tools.sh" etcd kube-apiserver kube-controller-manager kube-scheduler kubelet kube-proxy coredns kubectl)
folder=$cache/node-$(cksum <"$0" | cut -d' ' -f1)

# The image that holds a pod's namespaces open.
make_pause_image() {
  local digest
  tar -C usr/bin -cf layer.tar catatonit
  digest=$(sha256sum <layer.tar | cut -d' ' -f1)
  jq -n --arg architecture "$(dpkg --print-architecture)" --arg layer "sha256:$digest" \
    '{$architecture, os: "linux", config: {Entrypoint: ["/catatonit", "-P"], User: "65535:65535"},
      rootfs: {type: "layers", diff_ids: [$layer]}}' >config.json
  echo '[{"Config": "config.json", "RepoTags": ["localhost/pause:1"], "Layers": ["layer.tar"]}]' >manifest.json
  tar --remove-files -cf pause.tar manifest.json config.json layer.tar
}

if [ ! -e "$folder/complete" ]; then
  echo "Installing the container runtime into $folder." >&2
  rm -rf "$folder"
  mkdir -p "$folder"
  cd "$folder"
  apt-get update -qq >&2
  # Unpacked and not installed: installing containerd would start it on this machine.
  apt-get download -qq -o APT::Sandbox::User=root containerd runc containernetworking-plugins catatonit >&2
  for package in *.deb; do dpkg -x "$package" . && rm "$package"; done
  make_pause_image
  touch complete
fi
ln -sfn "$kubernetes" "$folder/kubernetes"
echo "$folder"
