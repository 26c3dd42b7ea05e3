"""Keeps each SamlServiceProvider's ConfigMaps and status in step. Start at `reconciler.py`."""
