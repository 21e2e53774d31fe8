"""From a batch of sites to their signals.

Start with `_base`, the interface. `_qutip` is the engine against which all others are tested, and
`_engine_choice` picks the quickest. Each folder has one family of the faster ones.
"""
