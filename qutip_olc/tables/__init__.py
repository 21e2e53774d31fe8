"""One reader for tables of measurements.

Start with `_reader`. Text files, workbooks and columns in memory each become a `Grid` of cells, and
`_columns` turns that into checked numbers. `_kinds` lists the columns that a table can have.
"""
