"""The linear sketch: a summary of a window's rows that can be added and subtracted exactly. Start at `sketch.py`."""
