"""Arithmetic of the step that is compiled, since NumPy takes longer to call than to do it."""
