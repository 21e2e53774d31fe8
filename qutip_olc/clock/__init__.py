"""From a trap in SI units to spin models.

Start with `_trap`, the base of all clocks. Each kind has a folder, and `_registry` lists them.
`_pancake` is the base of those in a one-dimensional lattice. `_species` and `_scattering` describe
the atoms.
"""
