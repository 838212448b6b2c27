"""Pencils sE − A with implicit spectral projectors: one module per structure, and detection."""
