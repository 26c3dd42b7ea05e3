#!/usr/bin/env bash
# hack/package.sh VERSION IMAGE-REPOSITORY FOLDER
# Writes the packaged chart and install.yaml, both naming that image, and setup.yaml. Needs helm on PATH.
set -euo pipefail
version=$1 repository=$2 out=$3
root=$(cd "$(dirname "$0")/.." && pwd)
if ! grep -qxF "version = \"$version\"" "$root/pyproject.toml"; then
  echo "pyproject.toml does not say version $version." >&2
  exit 1
fi
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -RL "$root/helm/saml-operator" "$copy"
sed -i "s|^  repository: saml-operator$|  repository: $repository|" "$copy/saml-operator/values.yaml"
helm package "$copy/saml-operator" --version "$version" --app-version "$version" --destination "$out" >/dev/null
render() {
  helm template saml-operator "$out/saml-operator-$version.tgz" --namespace saml-operator --kube-version 1.29.0 "$@"
}
# The namespace and the CRDs have a file of their own, so that `kubectl delete -f install.yaml` loses nothing.
{
  grep -v pod-security "$root/manifests/setup/namespace.yaml"
  render --show-only templates/crd.yaml
} >"$out/setup.yaml"
render --set crds.enabled=false >"$out/install.yaml"
