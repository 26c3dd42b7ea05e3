"""Fetches, verifies and publishes SAML service-provider metadata in Kubernetes."""
