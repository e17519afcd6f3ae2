"""Saves and counts rejected events, and stops a run that has too many."""
