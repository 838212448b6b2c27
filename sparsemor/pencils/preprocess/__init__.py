"""From the given E and A to working coordinates: pairing, scaling and eliminations."""
