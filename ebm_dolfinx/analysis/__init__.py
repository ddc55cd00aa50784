"""Equilibria, spectra and transfer functions, from the equations that the stepping solves."""
