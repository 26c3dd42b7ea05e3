#!/usr/bin/env bash
# Runs tests/pods on a throw-away node, and then tests that node. Its arguments go to the first pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
image=localhost/saml-operator:test wiki_image=localhost/saml-wiki:test
# Each test then skips, and says why.
hack/node.sh check 2>/dev/null || exec .venv/bin/pytest tests/pods tests/node

hack/system-packages.sh
export BASE=${BASE:-debootstrap}
hack/image.sh refresh $image
hack/image.sh refresh $wiki_image manifests/examples/wiki
# shellcheck disable=SC2016
hack/node.sh run --image $image --image $wiki_image sh -c 'exec .venv/bin/pytest --kubeconfig="$KUBECONFIG" "$@"' - \
  tests/pods --image=$image --wiki-image=$wiki_image "$@"
.venv/bin/pytest tests/node
