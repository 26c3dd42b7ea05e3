#!/usr/bin/env bash
# Runs uv: the one on PATH, or else a private copy from PyPI.
set -euo pipefail
source "$(dirname "$0")/cache.sh"
if uv --version >/dev/null 2>&1; then exec uv "$@"; fi
[ -x "$cache/uv/bin/uv" ] || python3 -m pip install --quiet --upgrade --target "$cache/uv" uv >&2
exec "$cache/uv/bin/uv" "$@"
