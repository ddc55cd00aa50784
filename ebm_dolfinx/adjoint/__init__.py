"""Gradients of a stored run, by the discrete adjoint."""
