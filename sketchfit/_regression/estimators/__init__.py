"""Estimators turn what was read from a sketch into weighted rows that stand for all rows. Start at `recover.py`."""
