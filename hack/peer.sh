#!/usr/bin/env bash
# Installs other people's SAML software, each in an environment of its own, and prints each one's bin folder.
set -euo pipefail
source "$(dirname "$0")/cache.sh"
for peer in "$@"; do
  pins=$here/../requirements/$peer.txt
  folder=$cache/$peer-$(cksum <"$pins" | cut -d' ' -f1)
  if [ ! -e "$folder/complete" ]; then
    echo "Installing $peer into $folder." >&2
    rm -rf "$folder"
    if [ "$peer" = node-saml ]; then
      mkdir -p "$folder"
      xargs npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$folder" <"$pins" >&2
    else
      "$here/uv.sh" venv -q --python '>=3.11' "$folder"
      "$here/uv.sh" pip install -q --python "$folder/bin/python" --compile-bytecode -r "$pins"
    fi
    touch "$folder/complete"
  fi
  echo "$folder/bin"
done
