"""H·ψ and the master equation without a matrix; arrays only.

Start with `_couplings`, a Hamiltonian that is held as its couplings. `_series` and `_taylor`
propagate with it. The inner loops come as twins in `plain` and `compiled`, and `_backend` picks
one.
"""
