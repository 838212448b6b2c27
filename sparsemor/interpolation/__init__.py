"""Rational interpolation on a band: the large matrix polynomial, its basis and its projection."""
