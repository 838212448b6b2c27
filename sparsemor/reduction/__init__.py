"""A reduction in two stages: a surrogate of the large model, then a method on that."""
