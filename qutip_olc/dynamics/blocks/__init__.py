"""The master equation with the built-in noise, with one block for each set of surviving atoms.

Start with `_layout`. `_generator` has the equation, `_motion` solves it, and `_system` offers that
to `evolve`.
"""
