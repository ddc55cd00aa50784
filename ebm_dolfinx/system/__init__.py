"""The semi-discrete system that time stepping sees, and models turned into it."""
