"""The levels of a categorical column that the user has not listed."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._events.faults import listing
from sketchfit._events.files.change_file import ChangeFile
from sketchfit._events.files.plan import FilePlan
from sketchfit._events.files.splits import read_split
from sketchfit._events.values.spelling import MISSING_MARKS, OTHERS, plain_spelling
from sketchfit._sketch.rows import DELETE, INSERT

MOST_LEVELS = 100


def find_levels(plan: FilePlan, column: str, least_rows: int) -> tuple[list[str], str]:
    """The most common first, as the baseline, and then the others in order. Also says what was found.

    It reads all the files, with the column as the key.
    """
    spec, rows = replace(plan.spec, key_field=column), Counter[str]()
    for split in plan.splits:
        split = (
            replace(split, reader=replace(split.reader, spec=spec)) if isinstance(split.reader, ChangeFile) else split
        )
        for decoded in read_split(split, spec):
            if len(batch := decoded.batch) and batch.key_codes is not None:
                signs = (batch.rows.signs == INSERT) * 1 - (batch.rows.signs == DELETE) * (not spec.upsert)
                rows.update(
                    dict(zip(batch.keys, np.bincount(batch.key_codes, signs).astype(int).tolist(), strict=True))
                )
    spellings = defaultdict(list)
    for text in sorted(rows, key=lambda text: (-rows[text], text)):
        spellings[plain_spelling(text)].append(text)
    counts = {
        texts[0]: sum(rows[text] for text in texts) for plain, texts in spellings.items() if plain not in MISSING_MARKS
    }
    by_count = sorted((text for text in counts if counts[text] > 0), key=lambda text: (-counts[text], text))
    common = [text for text in by_count[:MOST_LEVELS] if counts[text] >= least_rows and text != OTHERS]
    rare = len(by_count) - len(common)
    if len(levels := [*common[:1], *sorted(common[1:]), *[OTHERS] * bool(rare)]) < 2:
        cure = "lower --min_level_rows, or use --hashed" if rare else "leave it out"
        raise InputError(
            f"{column!r} has {len(common)} levels of {least_rows} rows or more, among {len(by_count)}: {cure}"
        )
    pooled = f", and {OTHERS!r} for {rare:,} rare level{'s' * (rare > 1)} and any new one" * bool(rare)
    return levels, f"The levels of {column!r} are {listing(levels[: len(common)])}{pooled}. The first is the baseline."
