"""The figures and claims of the MBSED paper."""
