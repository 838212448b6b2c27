"""Small dense state-space models."""
