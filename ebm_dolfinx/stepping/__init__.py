"""The slab solver, step control and the energy ledger. Nothing here knows UFL."""
