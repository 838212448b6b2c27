"""Models with hundreds of ports on both sides, and superelements."""
