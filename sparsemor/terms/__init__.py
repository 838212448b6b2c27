"""Terms whose coefficients are functions of s and of the parameters."""
