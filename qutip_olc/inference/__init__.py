"""From a lab's measurements to the line that it publishes.

Start with `_functions`. `_inputs` says what can be varied, for `budget` and `_sweep`. `scattering`
and `flop` are the two fits.
"""
