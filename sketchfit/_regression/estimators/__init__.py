"""Turns what was read from a sketch into weighted rows that stand for all rows."""
