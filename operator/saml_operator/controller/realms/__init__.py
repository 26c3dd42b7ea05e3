"""Keeps each SamlIdentityProvider's metadata, clients and status in step. Start at `keeper.py`."""
