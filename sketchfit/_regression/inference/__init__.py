"""Tells how far a fit can be trusted, by computing its errors, its quality and its warnings."""
