"""Keeps what has to outlive a deleted resource, in ConfigMaps in the operator's namespace."""
