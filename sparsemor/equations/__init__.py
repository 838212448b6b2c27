"""Solvers for the projected Lyapunov, Stein and Sylvester equations, and their shifts."""
