"""Numerical linear algebra that knows nothing of systems, pencils or sparse solvers."""
