"""From slab to slab: the start, the choice of steps, and the results."""
