"""SAML metadata as documents: parse, verify, split, generate, sign. No network, no Kubernetes."""
