"""The paper's harmonic site. Start with `_clock`; `_overlaps` has the integrals of its modes."""
