"""Which models each algorithm suits. The plan puts the attempts in order from these answers."""
