"""Low-rank ADI: the recurrence in `step`, and around it all that makes it a solver."""
