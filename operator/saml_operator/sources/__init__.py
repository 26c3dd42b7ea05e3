"""The places that metadata is read from, one module a kind."""
