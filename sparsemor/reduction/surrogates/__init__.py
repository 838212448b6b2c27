"""The sparse stage: each module is one way from a large model to a `Surrogate`."""
