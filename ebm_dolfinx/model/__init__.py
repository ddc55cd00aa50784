"""What a user states: models, ports, boundary data, lumped fields and their checks."""
