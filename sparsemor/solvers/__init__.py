"""Sparse linear solvers: one module per back end, and the choice between them."""
