"""Generates docs/reference/ from the code. `make reference` writes it, and `make test` fails if it is stale.

Flags come from the parsers, and Python names from their signatures and docstrings. What users must know of a feature
stands in the docstring of the module that implements it, under a Markdown heading, and `pages.py` says on which page it
appears.
"""
