"""Direct solves: what is done to a matrix before any package factorises it, and the hand-over."""
