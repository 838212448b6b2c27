"""Rational Krylov spaces of a dissipative pencil."""
