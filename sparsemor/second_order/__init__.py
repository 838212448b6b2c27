"""Symmetric second-order models, projected on a Lanczos basis from one factorisation."""
