"""Selected poles of a large pencil: the unstable ones, those at zero, and resonances."""
