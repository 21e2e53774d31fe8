"""Stratified Monte Carlo with error bars, for any problem.

Start with `_job`, what is averaged. `_runner` samples in rounds, whose sizes `_allocation` sets,
and `_estimate` gives the error bars. `_stopping` keeps the time.
`_workers` and `_checkpoint` serve long runs.
"""
