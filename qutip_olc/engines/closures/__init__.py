"""Mean field and the cumulant expansion.

Start with `_equations`. `_steps` integrates them over one segment, and `_engines` over a sequence.
"""
