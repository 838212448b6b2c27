"""Loose solves for the search, where a factorisation would cost too much.

A Galerkin projection is exact whatever its vectors are, so each new vector needs only a few steps
of an iteration on the residual. The same code runs on SciPy matrices, and on each rank's rows of
PETSc matrices.
"""
