"""Pencil structures whose spectral projectors have a closed form."""
