"""Finds the coefficients that minimise a loss on weighted rows."""
