"""The three averages over an ensemble: shifts, spectra and observables.

Start with `_functions`. Each asks a `Question` (`_spectrum`, `_expect`, or `shift`), `_measure`
leads the run, and `_solve` samples. `errors` chooses a method and estimates its error, and
`_resuming` keeps a stored run's choices. docs/architecture.md follows one call through them.
"""
