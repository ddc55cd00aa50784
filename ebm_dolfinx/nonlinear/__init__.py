"""The SNES that solves a slab, and its policy."""
