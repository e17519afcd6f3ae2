"""Finds the features that stand for the levels of a category (its possible values), or for the bins of a number.

A term is one entry of `--features`. A categorical or binned term becomes one column of 0 or 1 for each level but the
first.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

OTHERS = "*"
"""The class or level that stands for all those that are not named."""


class LevelColumns(NamedTuple):
    """The columns of one term, of which at most one is 1 in any row."""

    term: str
    levels: tuple[str, ...]
    """The levels: first the baseline, which has no column, and then the level of each column."""
    columns: list[int]
    """The indexes of the term's columns among the features."""
    missing: list[int]
    """The index of the column that marks rows without a value, if there is one. Those rows belong to no level."""


@lru_cache(maxsize=64)
def level_columns(features: tuple[str, ...], encoding: str) -> Sequence[LevelColumns]:
    """Finds the columns of each categorical or binned term among a sketch's features.

    `encoding` is the JSON that lists the sketch's terms and their levels. Without one, the result is empty.
    """
    try:
        terms, listed = (stored := json.loads(encoding))["columns"], stored["levels"]
    except (ValueError, TypeError, KeyError):
        return ()
    places, found = {name: at for at, name in enumerate(features)}, []
    for term in terms:
        if not (levels := listed.get(term)):
            pattern = re.compile(rf"{re.escape(term)}=(\[([^,]+),[^)]+\))")
            bins = [each for each in map(pattern.fullmatch, features) if each]
            levels = bins and [f"[-inf,{bins[0][2]})", *(each[1] for each in bins)]
        if levels and all(f"{term}={level}" in places for level in levels[1:]):
            columns, missing = [places[f"{term}={level}"] for level in levels[1:]], places.get(f"missing({term})")
            found.append(LevelColumns(term, tuple(levels), columns, [] if missing is None else [missing]))
    return found
