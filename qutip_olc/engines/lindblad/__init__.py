"""Density matrices under the built-in noise. Start with `_engine`."""
