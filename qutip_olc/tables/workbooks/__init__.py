"""Tables in .xlsx files.

Start with `_sheets`, which finds the table. `_xlsx` unpacks the file, and the other two tell what a
formula or a number format means.
"""
