"""One site through a sequence.

Start with `_evolve`. A `System` (`_system`) has the equations of each segment, `_walk` takes it
through them, and `_flows` calls QuTiP. `_kernel`, `_jumps` and `blocks` solve in other ways.
"""
