"""Finds the energy that a pencil dissipates, in whose norm a residual bounds an error."""
