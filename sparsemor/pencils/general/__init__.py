"""Pencils of any structure, whose spectral projectors are computed or given."""
