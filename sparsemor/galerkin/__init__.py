"""What every Galerkin projection shares: its basis, the bound on its error, and its loop."""
