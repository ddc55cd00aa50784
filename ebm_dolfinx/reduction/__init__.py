"""Bases, projection, cubature, manifolds and the error bound."""
