"""Benchmarks: `python -m benchmarks.compare` prints a table, and asv tracks `suite`."""
