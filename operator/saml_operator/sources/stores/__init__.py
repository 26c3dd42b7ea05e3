"""Drivers for stores. They run in a child process: see `sources.isolated`."""
