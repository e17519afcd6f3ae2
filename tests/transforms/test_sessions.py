"""Beam's merging windows leave one snapshot for each session."""

import random

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Script
from apache_beam.transforms import trigger
from apache_beam.transforms.window import Sessions

from tests.scenarios import START, snapshots
from tests.transforms.test_combiner import keyed
from tests.transforms.test_library import ROWS, SPEC, local_pipeline
from transforms import FitModels, SketchFn, WriteSnapshots

GAP = 60


def visits(seed):
    rng = random.Random(seed)
    return [row | {"ts": START + rng.randrange(1500), "shop": rng.choice("ab")} for row in ROWS[:60]]


def sessions_in(rows):
    """Each session's rows, found by sorting."""
    found, last = [], None
    for row in sorted(rows, key=lambda row: (row["shop"], row["ts"])):
        if last is None or row["shop"] != last["shop"] or row["ts"] >= last["ts"] + GAP:
            found.append([])
        found[-1].append(last := row)
    return found


def expected(rows):
    return [(each[0]["shop"], len(each)) for each in sessions_in(rows)]


def stored(out):
    """Also checks that no sketch has outlived its snapshot."""
    assert {each.parent for each in out.rglob("sketch.avro")} == {each.parent for each in out.rglob("model.json")}
    return [(each["key"], each["rows"]) for _, each in sorted(snapshots(out).items())]


def write(records, out, *triggers, **more):
    sketches = records | beam.WindowInto(Sessions(GAP), *triggers, **more) | beam.CombinePerKey(SketchFn(SPEC))
    return sketches | FitModels() | WriteSnapshots(out, save_sketch=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])  # with 1, this engine stalls even on a plain count
def test_sessions_that_grow_or_that_late_rows_join_leave_no_parts(seed, tmp_path):
    rows, script = visits(seed), Script()
    for step in range(6):
        script.add_elements([keyed(row) for row in rows[step::6]]).advance_watermark_to(START + 300 * (step + 1))
    again = trigger.AfterWatermark(early=trigger.AfterCount(1), late=trigger.AfterCount(1))
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        records = pipeline | script.advance_watermark_to_infinity()
        write(records, tmp_path, again, trigger.AccumulationMode.ACCUMULATING, allowed_lateness=3600)
    assert stored(tmp_path) == expected(rows)


@pytest.mark.slow
def test_a_second_bounded_run_replaces_the_sessions_that_it_joins_or_splits(tmp_path):
    rows = visits(0)
    # A run says nothing of a session in which it has no row, so that snapshot stays.
    untouched = [row for each in sessions_in(rows) if not any(row in rows[:30] for row in each) for row in each]
    for own, left in ((rows[:30], []), (rows, []), (rows[:30], untouched)):
        with local_pipeline() as pipeline:
            write(pipeline | beam.Create(own) | beam.Map(keyed), tmp_path)
        assert stored(tmp_path) == expected(own + left)
