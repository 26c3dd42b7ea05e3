#!/bin/sh
# Fails a pull request whose registrations would not be Ready. Pass the folder, then the operator's policy flags:
#   pull-request-check.sh service-providers/ --trusted-namespace identity
# The folder must also hold the ConfigMaps that they name. With kustomize or Helm, pipe the rendered YAML in and pass -.
exec saml-operator resolve "$@"
