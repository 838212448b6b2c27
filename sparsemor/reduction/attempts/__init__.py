"""Runs one attempt of the plan: it leads from a system to a checked model by one algorithm."""
