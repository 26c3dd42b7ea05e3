#!/bin/sh
# Says what a pull request changes, and fails it if a login would not work. Pass the folder, then the operator's policy flags:
#   BASE=origin/main pull-request-check.sh service-providers/ --trusted-namespace identity
# The folder must also hold the SamlIdentityProvider, and the ConfigMaps that the registrations name.
# With kustomize or Helm, pipe the rendered YAML in and pass -.
#   BASE     what to compare with: a Git revision, or a file or folder with the old YAML. Default: origin/HEAD
#   SUMMARY  a file to which the changes are added as Markdown, for a comment on the pull request
set -eu
new=$1
shift
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/old"
base=${BASE:-origin/HEAD}
old=$work/old

if [ -e "$base" ]; then
  old=$base
elif [ "$new" != - ] && commit=$(git -C "$(dirname "$new")" rev-parse -q --verify "$base^{commit}" 2>/dev/null); then
  # A folder that the pull request adds is not in the base.
  if [ -n "$(git -C "$(dirname "$new")" ls-tree "$commit" -- "$(basename "$new")")" ]; then
    git -C "$(dirname "$new")" archive -o "$work/old.tar" "$commit" -- "$(basename "$new")"
    tar -xf "$work/old.tar" -C "$old"
  fi
elif [ -n "${BASE:-}" ]; then
  echo "BASE is neither a file, a folder, nor a revision that has been fetched: $BASE" >&2
  exit 2
else
  echo "There is nothing to compare with, so all counts as new. Set BASE." >&2
fi
if [ "$new" = - ]; then
  new=$work/new.yaml
  cat >"$new"
fi

# 1 only says that something changes.
saml-operator diff "$old" "$new" -o markdown "$@" >"$work/changes.md" || [ $? = 1 ]
tee -a "${SUMMARY:-/dev/null}" <"$work/changes.md"
saml-operator resolve --strict "$new" "$@"
