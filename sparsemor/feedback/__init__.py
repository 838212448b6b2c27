"""Optimal feedback: the regulator, the estimator, and LQG balanced truncation."""
