"""The figures and claims of the MBSED paper. Start with `_report`."""
