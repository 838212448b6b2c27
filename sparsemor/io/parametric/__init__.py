"""Parametric models in files: how they are stored, read, and prepared for simulators."""
