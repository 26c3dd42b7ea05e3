"""Runs the real operator on virtual time through random histories, beside a model. Start at `world.py`."""
