"""Holds a change until an administrator approves it, as docs/approval.md describes. Start at `decide.py`."""
