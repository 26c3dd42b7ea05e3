#!/usr/bin/env bash
# Installs the named programs (default: the control plane's) from conda-forge, at the versions in hack/conda_forge.py,
# and prints the folder that holds them as the last line of standard output.
set -euo pipefail
source "$(dirname "$0")/cache.sh"
installer=py-rattler==0.28.0
folder=$cache/bin-$(cksum <"$here/conda_forge.py" | cut -d' ' -f1)
# Links to someone's own binaries get a folder of their own, so that they never pass for the pinned ones.
[ -z "${KUBEBUILDER_ASSETS:-}" ] || folder=$folder-$(printf %s "$KUBEBUILDER_ASSETS" | cksum | cut -d' ' -f1)
mkdir -p "$folder"
[ $# -gt 0 ] || set -- kube-apiserver etcd kubectl kube-controller-manager helm

missing=()
for tool in "$@"; do
  if [ -n "${KUBEBUILDER_ASSETS:-}" ] && [ -x "$KUBEBUILDER_ASSETS/$tool" ]; then
    ln -sf "$(cd "$KUBEBUILDER_ASSETS" && pwd)/$tool" "$folder/$tool"
  elif [ ! -x "$folder/$tool" ]; then
    missing+=("$tool")
  fi
done
if [ ${#missing[@]} -gt 0 ]; then
  "$here/uv.sh" run -q --no-project --python '>=3.11' --with "$installer" \
    python "$here/conda_forge.py" "$cache" "$folder" "${missing[@]}" >&2
fi
echo "$folder"
