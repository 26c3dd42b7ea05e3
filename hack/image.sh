#!/usr/bin/env bash
# hack/image.sh build IMAGE [FOLDER]    Builds the Dockerfile with docker, podman or buildah, whichever works.
# hack/image.sh refresh IMAGE [FOLDER]  The same, unless the image was built from these very files.
# hack/image.sh unpack IMAGE FOLDER     Puts the image's files in FOLDER and prints its configuration as JSON.
# hack/image.sh save IMAGE FILE         Writes the image as a docker archive.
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

# A checksum of all that an image is built from.
inputs_of() {
  local paths=("$1")
  [ "$1" != . ] || paths=(Dockerfile pyproject.toml requirements/runtime.txt operator)
  { echo "${BASE:-}"; find "${paths[@]}" -type f ! -name '*.pyc' -exec sha256sum {} + | sort; } | sha256sum | cut -d' ' -f1
}

build() {
  local base=${BASE:-} folder=${2:-.}
  local options=(--network host --tag "$1" --label "saml-operator.io/inputs=$(inputs_of "$folder")")
  if [ -z "$base" ]; then
    base=$(sed -n 's/^ARG BASE=//p' "$folder/Dockerfile")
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
  $engine build "${options[@]}" --build-arg "BASE=$base" "$folder"
}

refresh() {
  [[ $($engine inspect --type image "$1" 2>/dev/null) == *"$(inputs_of "${2:-.}")"* ]] || build "$@"
}

save() {
  if [ $engine = buildah ]; then
    buildah push --quiet "$1" "docker-archive:$2:$1"
  else
    $engine save --output "$2" "$1"
  fi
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
  build | refresh | unpack | save) "$@" ;;
  *) sed -n '2,5s/^# //p' "$here/image.sh" >&2; exit 2 ;;
esac
