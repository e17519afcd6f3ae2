"""Reads a sketch: the rows that can be taken out of it, and the buckets that remain."""
