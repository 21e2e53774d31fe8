"""Harmonic sites with three frequencies: the tubes of a 2D lattice, and dipole traps."""
