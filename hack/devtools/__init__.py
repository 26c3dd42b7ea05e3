"""Tools for working on the project: a local control plane, the demo, and the generators."""
