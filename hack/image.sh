#!/usr/bin/env bash
# hack/image.sh build IMAGE          Builds the Dockerfile with docker, podman or buildah, whichever works.
# hack/image.sh unpack IMAGE FOLDER  Puts the image's files in FOLDER and prints its configuration as JSON.
#
# BASE names another base image. BASE=debootstrap makes one from apt's mirror, for a machine that reaches no registry.
set -euo pipefail
source "$(dirname "$0")/cache.sh"
cd "$here/.."
local_base=localhost/saml-operator-base:bookworm
ca_bundle=/etc/ssl/certs/ca-certificates.crt

if docker info >/dev/null 2>&1; then
  engine=docker
elif podman info >/dev/null 2>&1; then
  engine=podman
elif command -v buildah >/dev/null; then
  engine=buildah
  # These two need no container runtime and no overlay file system.
  export BUILDAH_ISOLATION=${BUILDAH_ISOLATION:-chroot} STORAGE_DRIVER=${STORAGE_DRIVER:-vfs}
else
  echo "No working docker, podman or buildah was found. On Debian: sudo apt-get install buildah" >&2
  exit 1
fi

make_base() {
  $engine inspect --type image $local_base >/dev/null 2>&1 && return
  local mirror root container
  # shellcheck disable=SC2016
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 2>/dev/null | sed -n 1p)
  echo "Making a base image with debootstrap, once." >&2
  root=$(mktemp -d)
  chmod 755 "$root"
  debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$root" ${mirror:+"$mirror"} >/dev/null
  rm -rf "$root"/var/cache/apt/archives/*.deb
  if [ $engine = buildah ]; then
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$root" / >/dev/null
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" $local_base >/dev/null
  else
    tar -C "$root" -c . | $engine import - $local_base >/dev/null
  fi
  rm -rf "$root"
}

build() {
  local base=${BASE:-} options=(--network host --tag "$1")
  if [ -z "$base" ]; then
    base=$(sed -n 's/^ARG BASE=//p' Dockerfile)
    if ! $engine pull "$base" >/dev/null && command -v debootstrap >/dev/null; then
      echo "$base could not be pulled, so the base is Debian's own Python." >&2
      base=debootstrap
    fi
  fi
  if [ "$base" = debootstrap ]; then
    make_base
    base=$local_base
    # Such a machine often reaches PyPI through a proxy with a CA of its own. The bundle is lent, and stays out of the image.
    [ $engine = docker ] || options+=(--volume "${PIP_CERT:-$ca_bundle}:/run/pip-ca.crt:ro" --build-arg PIP_CERT=/run/pip-ca.crt)
  fi
  $engine build "${options[@]}" --build-arg "BASE=$base" .
}

unpack() {
  local container
  if [ $engine = buildah ]; then
    container=$(buildah from --pull-never "$1")
    cp -a "$(buildah mount "$container")/." "$2"
    buildah inspect --type image "$1" | python3 -c 'import json, sys; print(json.dumps(json.load(sys.stdin)["OCIv1"]["config"]))'
  else
    container=$($engine create "$1")
    $engine export "$container" | tar -C "$2" -x
    $engine inspect --type image --format '{{json .Config}}' "$1"
  fi
  $engine rm "$container" >/dev/null
}

case ${1:-} in
  build | unpack) "$@" ;;
  *) echo "Usage: $0 build IMAGE | unpack IMAGE FOLDER" >&2; exit 2 ;;
esac
