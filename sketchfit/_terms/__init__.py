"""How a row's fields become features. A term is a function of its own row alone, and needs only NumPy.

A **factor** reads one field as one number: a value, or the place of a level. A **term** is a product of factors, each
expanded into its columns. Both know their names, the fields that they need, their values and their SQL.

`syntax.py` turns a text into a tree, and `parse.py` makes the tree into factors.
"""
