"""`DecodeEvents` and `SketchWindows` read the changes that the command reads, in whatever order they come."""

import io
import json
import random
import warnings
from dataclasses import replace

import apache_beam as beam
import fastavro
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Script
from apache_beam.transforms.window import TimestampedValue

from sketchfit import InputError
from sketchfit._changes.upsert.resolve import resolve_all
from sketchfit._events.batch import Decoded, Messages
from sketchfit._input.messages import MessageDecoder
from sketchfit._snapshots.history import ShardLayout
from tests.scenarios import FLAGS, START, file_digests, rejections, snapshots
from tests.transforms.dialects import DIALECTS, SHAPES, TABLES, as_bytes, kafka_row, table_history
from tests.transforms.test_library import ROWS, SPEC, local_pipeline
from transforms import DecodeEvents, FitModels, SketchFn, SketchWindows, Windows, WriteSnapshots, shape_for
from transforms.records import RecordDecoder

CASES = [(name, upsert) for name, each in DIALECTS.items() for upsert in (False, True)[not each.has_old_rows :]]
UPSERTS = replace(SPEC, upsert=True)
MINUTES = Windows("1m")


def filled(output):
    """The digests of the windows that have rows. Which others get a snapshot depends on the order of the changes."""
    return {name: each["sketch"]["digest"] for name, each in snapshots(output).items() if each["rows"]}


def of_command(folder, events, *flags):
    file_digests(folder, events, *FLAGS, "--window=1m", *flags)
    return filled(folder / "reference")


def fit(elements, spec, out, windows=MINUTES, **options):
    """`SketchWindows` gets only a shape, so it must learn all else from the graph."""
    batches = elements | f"Decode {out}" >> DecodeEvents(spec, out)
    sketches = batches | f"Sketch {out}" >> SketchWindows(shape_for(spec, buckets=96), windows, output=out, **options)
    return sketches | f"Fit {out}" >> FitModels() | f"Write {out}" >> WriteSnapshots(out)


def bounded(elements, spec, out, **options):
    with local_pipeline() as pipeline:
        fit(pipeline | beam.Create(elements, reshuffle=False), spec, out, **options)
    return filled(out)


def unbounded(elements, spec, out):
    """The later bundles come behind the watermark, and amend their windows."""
    script = Script().advance_watermark_to(START)
    for start in range(0, len(elements), size := len(elements) // 3 + 1):
        script.add_elements([TimestampedValue(each, START) for each in elements[start : start + size]])
        script.advance_watermark_to(START + 70 * (1 + start // size)).advance_processing_time(5)
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        fit(pipeline | script.advance_processing_time(60).advance_watermark_to_infinity(), spec, out)
    return filled(out)


def case(name, upsert, folder):
    """A dialect's events and spec, and the command's digests, which are also those of the rows that remain."""
    dialect, (steps, rows) = DIALECTS[name], table_history(seed=CASES.index((name, upsert)))
    events = [event for step in steps for event in dialect.events(step)]
    options = dialect.options | ({"sequence_field": dialect.sequence} if upsert and dialect.sequence else {})
    flags = [f"--{option}={value}" for option, value in options.items()] + ["--upsert"] * upsert
    expected = of_command(folder, events, *flags)
    assert expected == of_command(folder, rows)
    spec = replace(SPEC, upsert=upsert, **options)
    return events + events[::7] * (spec.upsert or spec.deduplicates), spec, expected


@pytest.mark.slow
@pytest.mark.parametrize(("name", "upsert"), CASES)
def test_every_dialect_in_a_mix_of_shapes_and_in_any_order_gives_the_commands_digests(name, upsert, tmp_path, caplog):
    (events, spec, expected), rng = case(name, upsert, tmp_path), random.Random(name)
    shapes = [each for shape, each in SHAPES.items() if shape != "kafka"]  # offsets would tell a wrong order
    shapes += [] if name in ("partial", "goldengate", "maxwell", "canal") else TABLES.values()
    rng.shuffle(events)
    elements = [each for at, shape in enumerate(shapes) for each in shape(events[at :: len(shapes)])]
    caplog.clear()
    assert bounded(rng.sample(elements, len(elements)), spec, tmp_path / "out") == expected
    assert (rejections(tmp_path / "out"), caplog.messages) == ([], [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "upsert", "shape"),
    [
        ("debezium", False, "pubsub"),
        ("debezium", True, "dicts"),
        ("delta", True, "text"),
        ("goldengate", True, "kafka"),
    ],
)
def test_an_unbounded_input_gives_the_commands_digests(name, upsert, shape, tmp_path):
    events, spec, expected = case(name, upsert, tmp_path)
    if shape == "kafka":  # partial updates must come in order
        events = events[:240]
    else:
        random.Random(0).shuffle(events)
    assert unbounded(SHAPES[shape](events), spec, tmp_path / "out") == expected


@pytest.mark.slow
def test_offsets_order_upserts_whose_ids_are_keys_and_tombstones_delete(tmp_path):
    steps, rows = table_history(seed=0)
    values = [step.new and {name: step.new[name] for name in step.new.keys() - {"id"}} for step in steps]
    elements = [
        kafka_row(value, step.number, step.row["id"], step.row["id"] % 3)
        for step, value in zip(steps, values, strict=True)
    ]
    random.Random(0).shuffle(elements)
    assert bounded(elements, UPSERTS, tmp_path / "out") == of_command(tmp_path, rows)


@pytest.mark.slow
def test_history_and_a_topic_of_another_format_share_their_rows(tmp_path):
    steps, rows = table_history(seed=1)
    history = [row for step in steps[:150] for row in DIALECTS["flattened"].events(step)]
    changes = [as_bytes(each) for step in steps[100:] for each in DIALECTS["debezium"].events(step)]
    with local_pipeline() as pipeline:
        old = pipeline | "History" >> beam.Create(history) | "Old" >> DecodeEvents(UPSERTS)
        new = pipeline | "Topic" >> beam.Create(changes) | "New" >> DecodeEvents(replace(UPSERTS, format="debezium"))
        sketches = (old, new) | beam.Flatten() | SketchWindows(shape_for(SPEC, buckets=96), MINUTES)
        sketches | FitModels() | WriteSnapshots(tmp_path / "out")
    assert filled(tmp_path / "out") == of_command(tmp_path, rows)
    plain = pipeline | beam.Create([]) | DecodeEvents(SPEC)
    with pytest.raises(InputError, match="but not in `upsert`"):
        (old, plain) | "Mix" >> beam.Flatten() | "Again" >> SketchWindows(SPEC)


@pytest.mark.parametrize("is_last", [False, True])
def test_an_exports_rows_come_before_any_change_whenever_they_arrive(is_last, tmp_path):
    export, change = ROWS[:50], {"op": "u", "after": ROWS[0] | {"x1": 9}, "source": {"lsn": 5}, "ts_ms": 1000 * START}
    specs = {
        "old": (UPSERTS, [row | {"op": "r"} for row in export]),
        "new": (replace(UPSERTS, format="debezium"), [change]),
    }
    batches = [each.batch for spec, events in specs.values() for each in decoded(events, spec)]
    read = [Decoded(each, len(each), [], 0, {}) for each in (batches[::-1] if is_last else batches)]
    rows = [each.batch.rows for each in resolve_all(read, UPSERTS, str(tmp_path)) if len(each.batch)]
    total = sum(each.signs @ each.features[:, 0] for each in rows)
    assert total == pytest.approx(9 + sum(row["x1"] for row in export[1:]))


def decoded(elements, spec, output=None):
    return list(RecordDecoder(spec, output).decode(elements))


def test_a_row_without_an_id_gets_that_of_its_offset_and_needs_one(tmp_path):
    row = {name: value for name, value in ROWS[0].items() if name != "id"}
    (ours,) = decoded([kafka_row(row, 7, partition=2, topic="orders")], SPEC)
    theirs = MessageDecoder(SPEC).decode(Messages("orders/2", [as_bytes(row)], [7]))
    assert ours.batch.rows.ids.tolist() == theirs.batch.rows.ids.tolist() != []
    decoded([as_bytes(row), b"{broken"], SPEC, tmp_path)
    assert [(each["code"], each["position"]) for each in rejections(tmp_path)] == [("missing_id", {}), ("bad_json", {})]


def test_avro_messages_give_the_rows_of_their_records():
    kinds = {"id": "long", "ts": "double", "shop": "string", "x1": "double", "x2": "double", "y": "int"}
    schema = {"type": "record", "name": "Sale", "fields": [{"name": name, "type": kinds[name]} for name in kinds]}
    messages = [io.BytesIO() for _ in ROWS[:20]]
    for message, row in zip(messages, ROWS, strict=False):
        fastavro.schemaless_writer(message, schema, row)
    raw = SketchFn(replace(SPEC, avro_schema=json.dumps(schema))).apply([each.getvalue() for each in messages])
    assert (raw.rows, raw.digest) == (20, SketchFn(SPEC).apply(ROWS[:20]).digest)
    with pytest.raises(InputError, match="`avro_schema` cannot be used as the text"):
        SketchFn(replace(SPEC, avro_schema="sale.avsc"))


def test_each_row_of_a_canal_record_counts():
    (one,), (other,) = (DIALECTS["canal"].events(step) for step in table_history(seed=0)[0][:2])
    (found,) = decoded([one | {"data": one["data"] + other["data"]}], replace(SPEC, format="canal"))
    assert found.batch.rows.features[:, 0].tolist() == [1 / 8, 2 / 8]


def test_an_upsert_that_tells_no_order_is_never_taken_in_silence(tmp_path, caplog):
    iceberg = ROWS[0] | {"_change_type": "INSERT", "_change_ordinal": 1, "_commit_snapshot_id": 5}
    for element in (ROWS[0], as_bytes(ROWS[0]), (b"0", None), iceberg):
        with pytest.raises(InputError, match=r"^a PCollection keeps no order.*`sequence_field`.*with_metadata"):
            decoded([element], UPSERTS)
    events = [{"op": "delete", "id": ROWS[0]["id"]}, ROWS[0] | {"v": 1}, ROWS[1] | {"v": 1}]
    bounded(events, replace(UPSERTS, sequence_field="v"), tmp_path)
    assert sum(each["rows"] for each in snapshots(tmp_path).values()) == 1
    assert "some changes have no field that orders them" in caplog.text


def test_a_tombstone_without_an_offset_deletes_no_later_row_of_debezium(caplog):
    (found,) = decoded([(b'{"id": 1}', None)], replace(UPSERTS, format="debezium"))
    assert (len(found.batch), found.skipped, "tombstones are skipped" in caplog.text) == (0, 1, True)


@pytest.mark.slow
def test_dates_in_messages_are_days_of_the_windows_calendar(tmp_path):
    rows, zone = [row | {"ts": 19_844 + row["id"] % 3} for row in ROWS[:60]], "America/New_York"
    fields = [{"field": "ts", "type": "int32", "name": "io.debezium.time.Date"}]
    schema = {"type": "struct", "fields": [{"field": side, "fields": fields} for side in ("before", "after")]}
    changes = [{"op": "c", "before": None, "after": row, "source": {"lsn": row["id"] + 1}} for row in rows]
    events, spec = [{"schema": schema, "payload": each} for each in changes], replace(SPEC, format="debezium")
    expected, days = (
        of_command(tmp_path, events, "--window=1d", f"--window_timezone={zone}"),
        Windows("1d", timezone=zone),
    )
    assert bounded(events[:30] + list(map(json.dumps, events[30:])), spec, tmp_path / "a", windows=days) == expected
    with pytest.raises(Exception, match=f'`date_timezone="{zone}"`'):
        bounded(events, replace(spec, upsert=True), tmp_path / "b", windows=days)
    assert bounded(events, replace(spec, upsert=True, date_timezone=zone), tmp_path / "c", windows=days) == expected


@pytest.mark.slow
def test_an_event_id_field_counts_unless_it_is_turned_off(tmp_path):
    events, spec = [row | {"event": row["id"]} for row in ROWS[:50]] * 2, replace(SPEC, event_id_field="event")
    assert bounded(events, spec, tmp_path / "once") == of_command(tmp_path, ROWS[:50])
    bounded(events, spec, tmp_path / "twice", deduplicate=False)
    assert sum(each["rows"] for each in snapshots(tmp_path / "twice").values()) == 100
    with pytest.warns(UserWarning, match="reads no event ids"):
        local_pipeline() | beam.Create(events) | DecodeEvents(SPEC) | SketchWindows(spec)


def test_a_savepoint_of_an_earlier_release_keeps_its_steps(tmp_path):
    def steps(**options):
        pipeline = beam.Pipeline("FnApiRunner", PipelineOptions(["--streaming", "--savepoint_path=x"]))
        fit(pipeline | Script(), replace(SPEC, event_id_field="event"), tmp_path, **options)
        return pipeline.applied_labels

    with pytest.warns(UserWarning, match="duplicates still count"):
        assert steps() == steps(deduplicate=False) != steps(deduplicate=True)
    ShardLayout.record(ShardLayout(), str(tmp_path))
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert steps() == steps(deduplicate=True)


def test_a_combiner_takes_messages_but_no_upserts():
    combiner = SketchFn(SPEC)
    whole, raw = (combiner.apply(each) for each in (ROWS[:20], SHAPES["pairs"](ROWS[:20])))
    assert (raw, raw.rows) == (whole, 20)
    with pytest.raises(InputError, match="use DecodeEvents and SketchWindows"):
        SketchFn(UPSERTS)
