"""One site as a spin model.

Start with `_model`, the Hamiltonian. `_bases`, `_product`, `_sectors` and `_permutation` hold it in
a basis, `_sites` many sites at once, and `_observables` what is measured on a state.
"""
