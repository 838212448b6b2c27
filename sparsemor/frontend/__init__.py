"""The front end, which turns exported matrices into a model without boundary rows."""
