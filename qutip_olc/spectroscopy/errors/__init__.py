"""Choosing a method, and estimating its error.

Start with `_trials`, a few sites that are solved on the side. `_method_choice` and `_method_error`
use those, and `_remedies` tells which method would accept a job that was refused.
"""
