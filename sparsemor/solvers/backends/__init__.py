"""The sparse direct solvers and algebraic multigrid, one module for each library."""
