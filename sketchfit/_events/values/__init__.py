"""From one column of input to numbers, times, classes or names.

One rule keeps the formats alike: a typed value means what its text means. Each module defines the meaning of one
text in plain Python, and has vectorised paths for the common spellings that give the same answer.
"""
