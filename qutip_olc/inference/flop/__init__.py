"""Fitting a Rabi flop. Start with `_fit`; `_search` gives it its starting points in `_model`."""
