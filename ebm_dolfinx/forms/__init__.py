"""UFL turned into a system."""
