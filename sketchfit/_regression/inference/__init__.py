"""Says how far a fit can be trusted: its errors, its quality and its warnings."""
