"""The qutip-olc command.

Start with `_main`. `_inputs` and `_clocks` turn a set-up into objects, `_commands` and `_lab` run
them, and `_outputs` prints and writes the results.
"""
