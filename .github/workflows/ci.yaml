name: CI
on:
  push:
    branches: [main]
  pull_request:
  workflow_call:
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    container:
      # The real peers are Debian 12's packages. Building and running the image needs mount namespaces.
      image: debian:bookworm
      options: --privileged --init
    steps:
      - run: apt-get update && apt-get install -y --no-install-recommends ca-certificates git make python3-pip python3-venv zstd
      - uses: actions/checkout@v5
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: actions/cache@v4
        with:
          path: ~/.cache/saml-operator-tools
          key: tools-${{ hashFiles('hack/conda_forge.py', 'hack/idp.sh', 'hack/idps/**', 'requirements/*.txt') }}
      - run: bash .ci/run
  # These runners have cgroup v2, where the test node cannot run and .ci/run skips the pods. So they run on kind.
  pods:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
        with:
          # The upgrade starts from an earlier commit.
          fetch-depth: 0
      - run: sudo apt-get update && sudo apt-get install -y --no-install-recommends xmlsec1 openssh-server
      - run: kind create cluster --kubeconfig "$RUNNER_TEMP/kubeconfig"
      - run: make image wiki-image && kind load docker-image saml-operator:0.2.0 saml-wiki:0.2.0
      - run: make pod-test KUBECONFIG="$RUNNER_TEMP/kubeconfig"
