"""Helpers that every layer uses: array types, argument checks, atomic files and signals."""
