"""Segments and named protocols, as plain data."""
