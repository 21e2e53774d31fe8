"""The inner loops in NumPy and SciPy. Read these before their twins in ``compiled``."""
