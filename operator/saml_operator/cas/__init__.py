"""Apereo CAS service definitions, in and out."""
