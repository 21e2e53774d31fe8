"""Closed formulas: first order in the collisions (`_engine`), and one dark time (`_ising`)."""
