"""Converts one column of input to numbers, times, classes or names.

One rule keeps the formats alike: a typed value means what its text means. The meaning of one text is defined in
plain Python, mostly in `spelling`, and vectorised paths for the common spellings give the same answer.
"""
