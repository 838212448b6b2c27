"""Reduction methods: Gramian factors in, a checked result out."""
