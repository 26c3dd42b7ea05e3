"""Who may log in to a registration, and what it is sent. Start at `fields.py`, then `in_force.py` and `ready.py`."""
