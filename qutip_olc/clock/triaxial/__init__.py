"""A harmonic site with three frequencies. Start with `_clock`."""
