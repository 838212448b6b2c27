"""Checkpoint folders: nested data saved atomically and incrementally, without pickle."""
