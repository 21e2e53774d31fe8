"""The inner loops, compiled by numba. A module has the functions of its twin in ``plain``.

`_kets` and `_panels` are parts of `_spin_terms`, and `_simd` has the vector instructions.
"""
