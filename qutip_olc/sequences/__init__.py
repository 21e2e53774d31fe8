"""Segments and named protocols, as plain data.

Start with `_base`, which says what a segment is. `_segments` and `_own_segments` have the kinds,
`_sequence` puts them in a row, and `_protocols` makes Ramsey, Rabi and echo sequences.
"""
