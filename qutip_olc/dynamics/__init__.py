"""One site through QuTiP's solvers."""
