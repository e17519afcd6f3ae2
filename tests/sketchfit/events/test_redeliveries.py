"""Changes that repeat one another within a compressed MySQL transaction, where all have one position."""

import json
import random
from collections import Counter
from itertools import pairwise

import pytest

from sketchfit._events.batch import Messages
from sketchfit._events.formats import redeliveries
from sketchfit._events.messages import MessageDecoder
from sketchfit._events.terms.reading import EARLIER
from tests.sketchfit.events.reading import Outcome, from_file, from_topic, spec_of, write

A, B = {"id": 1, "x": 1, "y": 0}, {"id": 1, "x": 2, "y": 0}


def debezium(old, new, pos):
    source = {"table": "t", "file": "binlog.000003", "pos": pos, "row": 0}
    return {"op": "u" if old and new else "c" if new else "d", "before": old, "after": new, "source": source}


def maxwell(old, new, pos):
    kind = "update" if old and new else "insert" if new else "delete"
    return {"type": kind, "table": "t", "position": f"binlog.000003:{pos}", "data": new or old, "old": new and old}


def commit(*versions, pos=900, wrap=debezium):
    return [wrap(old, new, pos) for old, new in pairwise(versions) if old != new]


def left(outcome):
    """The values of `x` that are in the model, once the events with an earlier one's id are dropped."""
    counts, seen = Counter(), set()
    for row, event_id in zip(outcome.rows, outcome.event_ids, strict=True):
        counts[row.features[0]] += row.sign * ((event_id, row.sign) not in seen)
        seen.add((event_id, row.sign))
    return {x: count for x, count in counts.items() if count}


@pytest.mark.parametrize("wrap", [debezium, maxwell])
def test_a_row_ends_at_its_last_version_however_the_connector_and_the_run_restart(wrap):
    spec = spec_of(format=wrap.__name__)
    versions = [None, A, B, A | {"x": 3}, A | {"y": None}, B | {"y": None}]
    for seed in range(60):
        rng, log, starts, row = random.Random(seed), [], [], None
        for pos in range(3):
            starts.append(len(log))
            log += commit(row, *rng.choices(versions, k=7), row := rng.choice(versions), pos=pos, wrap=wrap)
        stop = rng.randrange(len(log) + 1)
        sent = log[:stop] + log[rng.choice([rng.randint(0, stop), *(each for each in starts if each <= stop)]) :]
        values, remembered, decoded = [json.dumps(each).encode() for each in sent], {}, []
        for start in range(0, len(values), 5):
            part = values[start : start + 5]
            decoded.append(MessageDecoder(spec, remembered).decode(Messages("t/0", part, range(len(part)))))
        outcome = Outcome(decoded)
        assert left(outcome) == ({row["x"]: 1} if row and row["y"] == 0 else {}), seed
        assert "repeated_change" not in outcome.warnings


def test_a_first_change_has_the_id_that_earlier_releases_stored():
    assert from_topic(commit(None, A), format="debezium").event_ids == [10043698691955937350]


def test_repeats_that_cannot_be_told_from_redeliveries_get_a_warning(monkeypatch):
    changes = commit(None, A, B, A, B)
    earlier = from_topic(changes, format="debezium", _reading=EARLIER)
    assert (left(earlier), "release 0.3" in earlier.warnings["repeated_change"]) == ({1: 1}, True)
    unordered = Messages("subscription", [json.dumps(each).encode() for each in changes], [*"abcd"])
    assert "Pub/Sub" in MessageDecoder(spec_of(format="debezium")).decode(unordered).warnings["repeated_change"]
    moved = commit(None, A, A | {"id": 2}, wrap=maxwell) * 2
    assert left(outcome := from_topic(moved, format="maxwell")) == {1: 1}
    assert "a row's id" in outcome.warnings["repeated_change"]
    assert from_topic(commit(None, A) * 2, format="debezium", _reading=EARLIER).warnings == {}
    monkeypatch.setattr(redeliveries, "MOST_ROWS", 1)
    large = commit(None, A) + commit(None, A | {"id": 2})
    assert "more than 1 rows" in from_topic(large, format="debezium").warnings["repeated_change"]


def test_a_commit_that_is_cut_between_files_or_their_parts_gets_a_warning(tmp_path):
    changes = commit(None, *[A, B] * 10)
    whole = from_file(path := write(tmp_path / "whole.jsonl", changes))
    assert (left(whole), whole.warnings) == ({2: 1}, {})
    assert list(from_file(path, split_bytes=1500).warnings) == ["repeated_change"]
    write(tmp_path / "cut/1.jsonl", changes[:3])
    write(tmp_path / "cut/2.jsonl", changes[3:4])
    assert list(from_file(tmp_path / "cut").warnings) == ["repeated_change"]
