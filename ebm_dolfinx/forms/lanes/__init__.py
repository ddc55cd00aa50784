"""Cell loops that put one cell in each lane of the processor's vectors."""
