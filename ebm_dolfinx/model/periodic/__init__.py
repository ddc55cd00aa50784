"""Periodic meshes: the topology closes up, and the geometry stays as it was."""
