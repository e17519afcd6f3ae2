"""Turns a row's fields into features. A term depends on its own row alone, and needs only NumPy.

A **term** is one entry of `--features`, such as `price` or `log(price)*shop`. It is a product of **factors**, here
`log(price)` and `shop`. A factor reads one number from each row, which is a value or the index of a category's level,
and expands it into one or more feature columns. Terms and factors both know their columns' names, the fields that they
need, and how to compute themselves in NumPy and in SQL.

`syntax.py` turns a text into a tree, and `parse.py` makes the tree into factors.
"""
