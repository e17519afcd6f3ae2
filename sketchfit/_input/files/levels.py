"""The levels of a categorical column that the user has not listed."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.levels import OTHERS
from sketchfit._changes.upsert.events import PARTIAL
from sketchfit._events.batch import Decoded, EventBatch
from sketchfit._events.spec import EventSpec
from sketchfit._input.files.passing import Losses, Resolve, splits_for, values_of
from sketchfit._input.files.plan import FilePlan
from sketchfit._input.files.splits import Split, read_split
from sketchfit._sketch.rows import DELETE, INSERT
from sketchfit._terms.factors import TermFactor
from sketchfit._values.faults import Mask, Subject, listing
from sketchfit._values.spelling import MISSING_MARKS, plain_spelling, text_of

MOST_LEVELS = 100
MOST_COUNTED = 100_000
"""Distinct values. Beyond twice as many, the rarest are forgotten, and a second pass counts the others exactly."""

_SPLITS_PROBED = 8


class Levels(NamedTuple):
    levels: list[str]
    """The most common first, as the baseline, and then the others in order."""
    gone: frozenset[str]
    """The plain spellings of those whose rows are all deleted."""
    note: str


def find_levels(plan: FilePlan, column: str, least_rows: int, resolve: Resolve) -> Levels:
    """It reads all the files."""
    (factor,) = (term.factors[0] for term in plan.spec.feature_encoding.terms if term.text == column)
    spec, is_term, losses = plan.spec, factor.needs(plan.names) != [column], Losses()
    if is_term:
        rows, forgotten = _of_term(plan, factor, resolve, losses), False
    else:
        rows, forgotten = _of_field(plan, column, least_rows, resolve, losses)

    spellings = defaultdict(list)
    for text in sorted(rows, key=lambda text: (-rows[text], text)):
        spellings[plain_spelling(text)].append(text)
    counts = {
        texts[0]: sum(rows[text] for text in texts) for plain, texts in spellings.items() if plain not in MISSING_MARKS
    }
    by_count = sorted((text for text in counts if counts[text] > 0), key=lambda text: (-counts[text], text))
    common = [text for text in by_count[:MOST_LEVELS] if counts[text] >= least_rows and text != OTHERS]
    gone = frozenset(plain_spelling(text) for text, count in counts.items() if count == 0)
    # In cumulative windows, a row is in the models until the time of its delete.
    lingering = len(gone) * (is_term or (spec.cumulative and not (spec.upsert and spec.time_field)))
    rare, over = max(len(by_count) - len(common) + lingering, MOST_COUNTED * forgotten), "over " * forgotten
    if len(levels := [*common[:1], *sorted(common[1:], key=float if is_term else None), *[OTHERS] * bool(rare)]) < 2:
        raise losses.error(*_too_few(column, len(common), least_rows, f"{over}{len(common) + rare:,}", bool(rare)))
    pooled = f", and {OTHERS!r} for {over}{rare:,} rare level{'s' * (rare > 1)} and any new one" * bool(rare)
    note = f"The levels of {column!r} are {listing(levels[: len(common)])}{pooled}. The first is the baseline."
    return Levels(levels, frozenset() if rare else gone, note)


def _of_field(
    plan: FilePlan, column: str, least_rows: int, resolve: Resolve, losses: Losses
) -> tuple[dict[str, int], bool]:
    """The rows by value, and whether the rarest were forgotten. The column is read as the key."""
    splits = splits_for(plan, spec := replace(plan.spec, key_field=column))
    rows, forgotten = _count_roughly(splits, spec, least_rows, losses)
    if forgotten or spec.upsert:
        read = (decoded for split in splits for decoded in read_split(split, spec))
        read = (replace(decoded, batch=_pooled(decoded.batch, rows)) for decoded in read)
        rows = dict.fromkeys(rows, 0) | _net(resolve(read, spec) if spec.upsert else read)
    return rows, forgotten


def _of_term(plan: FilePlan, factor: TermFactor, resolve: Resolve, losses: Losses) -> dict[str, int]:
    counts, term = Counter[str](), factor.text
    for rows in values_of(plan, factor, resolve, losses):
        values, places = np.unique(rows.features[:, 0], return_inverse=True)
        for value, count in zip(values.tolist(), np.bincount(places, rows.signs).tolist(), strict=True):
            counts[text_of(value) or ""] += int(count)
        if len(counts) > MOST_COUNTED:
            raise InputError(f"{term!r} has over {MOST_COUNTED:,} values: use bins({term}) as a feature")
    return counts


def _count_roughly(
    splits: list[Split], spec: EventSpec, least_rows: int, losses: Losses
) -> tuple[dict[str, int], bool]:
    """The rows by value, and whether some were forgotten, in which case only the values are of use.

    As in the summary of Misra and Gries, any value with more than one in `MOST_COUNTED` of the inserts stays.
    """
    inserts, deletes, forgotten = Counter[str](), Counter[str](), False
    read = (decoded for split in splits for decoded in read_split(split, spec))
    for batch in (decoded.batch for decoded in losses.counted(read, Subject("key", spec.key_field or ""))):
        inserts.update(_by_key(batch, (batch.rows.signs == INSERT) | (batch.rows.signs == PARTIAL)))
        if not (forgotten or spec.upsert):
            deletes.update(_by_key(batch, batch.rows.signs == DELETE))
        if max(len(inserts), len(deletes)) > 2 * MOST_COUNTED:
            if not forgotten and max(inserts.values(), default=0) < least_rows:
                _require_a_common_one(splits, spec, least_rows)
            least = sorted([*inserts.values(), *[0] * (MOST_COUNTED + 1)])[-MOST_COUNTED - 1]
            inserts = Counter({text: count - least for text, count in inserts.items() if count > least})
            deletes, forgotten = Counter(), True
    inserts.subtract(deletes)
    return inserts, forgotten


def _require_a_common_one(splits: list[Split], spec: EventSpec, least_rows: int) -> None:
    """So far the values are like ids. If they are so all over the input, reading the rest would be in vain."""
    last, rows = len(splits) - 1, Counter[str]()
    for place in {last * step // _SPLITS_PROBED for step in range(1, _SPLITS_PROBED + 1)}:
        for decoded in islice(read_split(splits[place], spec), 1):
            rows = Counter(_by_key(decoded.batch, decoded.batch.rows.signs == INSERT))
        if max(rows.values(), default=0) >= least_rows:
            return
    complaint, cure = _too_few(spec.key_field or "", 0, least_rows, f"its first {2 * MOST_COUNTED:,} values", True)
    raise InputError(f"{complaint}: {cure}")


def _too_few(column: str, common: int, least_rows: int, among: str, has_rare: bool) -> tuple[str, str]:
    """The complaint about a column with too few common levels, and its cure."""
    cure = "lower --min_level_rows, list its levels, or use --hashed" if has_rare else "leave it out"
    return f"{column!r} has {common} levels of {least_rows} rows or more, among {among}", cure


def _pooled(batch: EventBatch, known: Collection[str]) -> EventBatch:
    return replace(batch, keys=[key if key in known else "" for key in batch.keys])


def _net(read: Iterable[Decoded]) -> dict[str, int]:
    rows = Counter[str]()
    for batch in (decoded.batch for decoded in read):
        rows.update(_by_key(batch, batch.rows.signs == INSERT))
        rows.subtract(_by_key(batch, batch.rows.signs == DELETE))
    return rows


def _by_key(batch: EventBatch, chosen: Mask) -> dict[str, int]:
    if batch.key_codes is None:
        return {}
    counts = np.bincount(batch.key_codes[chosen]).tolist()
    return {key: count for key, count in zip(batch.keys, counts, strict=False) if count}
