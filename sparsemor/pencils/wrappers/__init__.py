"""Pencils that are derived from another one, and delegate their solves to it."""
