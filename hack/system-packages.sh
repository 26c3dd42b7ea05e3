#!/usr/bin/env bash
# Installs the Debian packages that tests and benchmarks use as real peers. Without them those tests skip.
set -euo pipefail
packages=(
  xmlsec1 opensaml-schemas xmltooling-schemas shibboleth-sp-utils simplesamlphp php-cli php-xml php-mbstring php-curl
  postgresql mariadb-server groovy default-jdk-headless maven git openssh-server openssh-client
  apache2-bin libapache2-mod-shib libapache2-mod-auth-mellon
  prometheus lua5.4 wrk time buildah debootstrap iptables iproute2 libseccomp2 openssl procps curl jq
)
if ! command -v apt-get >/dev/null; then
  echo "Not Debian: tests that need one of these will skip: ${packages[*]}" >&2
  exit 0
fi
command -v npm >/dev/null || packages+=(npm)
missing=()
for package in "${packages[@]}"; do
  [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0
as_root=()
if [ "$(id -u)" != 0 ]; then
  # Some of these start servers, so on someone's own machine that is left to them.
  if [ -z "${CI:-}" ]; then
    echo "Some tests will skip. To run them: sudo apt-get install --no-install-recommends ${missing[*]}" >&2
    exit 0
  fi
  as_root=(sudo)
fi
echo "Installing ${missing[*]}." >&2
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
