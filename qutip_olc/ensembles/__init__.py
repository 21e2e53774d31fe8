"""Which sites there are.

Start with `_ensemble`. `_occupation` and `_cloud` give the atom numbers, and `_strata` the sites of
each. `_quadrature` and `_pooled_sites` let a few atom numbers stand for many.
"""
