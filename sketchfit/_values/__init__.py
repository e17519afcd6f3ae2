"""Converts one column of input to numbers, times, classes or names.

One rule makes all formats agree: a typed value means the same as its text, so the integer 17 is read like `"17"`. The
meaning of a single text is defined in plain Python, mostly in `spelling.py`. Vectorised code reads the common spellings
faster, and gives the same answer.

## Values

A value means the same in every format. An event with a value that cannot be read is rejected, and the run goes on.
"""
