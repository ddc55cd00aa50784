"""The seam between models and time stepping, and the systems that need no UFL."""
