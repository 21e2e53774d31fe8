"""Any line, whatever made it.

`_windows` tells where to sample it, `_line` finds its centre, and `_crossing` a shift's zero.
"""
