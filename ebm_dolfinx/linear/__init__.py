"""Solves with a slab's Jacobian."""
