"""What all pictures share. Each result and sequence draws itself with these.

`_style` has the figure, the colours and safe text, and `_series` curves with their errors.
"""
