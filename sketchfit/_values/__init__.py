"""Converts one column of input to numbers, times, classes or names.

One rule keeps the formats alike: a typed value means what its text means. The meaning of one text is defined in
plain Python, mostly in `spelling`, and vectorised paths for the common spellings give the same answer.

## Values

A value means the same in every format. An event with a value that cannot be read is rejected, and the run goes on.
"""
