"""The real lattice. Start with `_clock`; `_axial` has its bands, and `_gas` the thermal orbits."""
