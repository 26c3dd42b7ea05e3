"""Runs the real operator on virtual time through random histories, and compares it with a model. Start at `world.py`."""
