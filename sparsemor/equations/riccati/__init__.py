"""Algebraic Riccati equations, in the form of the filter equation. The regulator is its dual."""
