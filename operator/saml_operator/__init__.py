"""Fetches, verifies and publishes SAML service-provider metadata in Kubernetes."""

from saml_operator import aliases as aliases
