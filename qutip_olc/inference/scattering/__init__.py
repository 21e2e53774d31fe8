"""Fitting scattering lengths.

Start with `_fit`. `_terms` tells what each row of a table needs, and `_model` simulates that.
"""
