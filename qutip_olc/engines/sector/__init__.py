"""Kets in the highest spin sectors. Start with `_engine`, which applies `_operators`."""
