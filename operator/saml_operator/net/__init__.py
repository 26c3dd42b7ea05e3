"""Reaching the outside: the egress guard, TLS trust, HTTP, child processes and threads. No SAML."""
