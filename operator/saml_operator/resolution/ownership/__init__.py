"""Decides which registration publishes an entityID, as docs/ownership.md describes. Start at `rules.py`."""
