"""Models that are affine in a few parameters, and their reduction on one basis for all values."""
