# Sourced. Builds and environments are kept outside the checkout, so that a new clone finds them.
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${SAML_OPERATOR_TOOL_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/saml-operator-tools}
