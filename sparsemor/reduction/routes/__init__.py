"""Each module leads from a system to a checked model, by one kind of sparse stage."""
