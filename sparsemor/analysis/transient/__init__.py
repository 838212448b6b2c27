"""Time responses, from the given matrices."""
