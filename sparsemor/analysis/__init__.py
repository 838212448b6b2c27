"""Frequency and time response, verification, norms and structural properties."""
