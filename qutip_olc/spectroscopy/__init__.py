"""The three averages over an ensemble: shifts, spectra and observables.

docs/architecture.md follows one call through these modules.
"""
