apiVersion: v2
name: saml-operator
description: Fetches, verifies and publishes SAML service-provider metadata
type: application
version: 0.2.0
appVersion: 0.2.0
# CEL validation rules.
kubeVersion: ">=1.29.0-0"
