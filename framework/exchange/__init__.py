"""Models to and from do-mpc, python-control and SciPy."""
