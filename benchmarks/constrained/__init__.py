"""jaxglob beside SciPy on the constrained test problems."""
