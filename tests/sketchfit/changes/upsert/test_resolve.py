"""Whatever the batches and the store, the deletes and inserts add up to the table that a dict would hold."""

import random
import struct

import numpy as np
import pytest

from sketchfit._base.errors import SketchfitError
from sketchfit._changes.upsert import disk, versions
from sketchfit._changes.upsert.disk import DiskStore
from tests.replacements import replacements
from tests.sketchfit.changes.test_debezium import change
from tests.sketchfit.changes.upsert.following import Follower, net
from tests.sketchfit.input.reading import from_records, id_of

OPTIONS = {"features": ["x1", "x2"], "time_field": "ts", "key_field": "shop"}
ROW = {"id": 1, "x": 1, "y": 0}


@pytest.mark.parametrize("seed", range(4))
def test_any_batches_give_the_same_changes_across_restarts(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "_MOST_IN_MEMORY", 5000)
    monkeypatch.setattr(versions, "_BYTES_AT_ONCE", 3000)
    rng, (events, rows) = random.Random(seed), replacements(2000, ids=[5, 300][seed % 2], seed=seed)
    whole, cut = Follower(tmp_path / "whole", **OPTIONS).take(events), Follower(tmp_path / "cut", **OPTIONS)
    saved = [], 0, 0
    while cut.offset < len(events):
        cut.take(events[cut.offset : cut.offset + rng.randrange(1, 90)])
        if (fate := rng.random()) < 0.3:
            saved = cut.store.save(), cut.offset, len(cut.changes)
            cut.store.release(saved[0])
        elif fate < 0.4:  # a kill
            cut.store, cut.offset, cut.changes = (
                DiskStore(tmp_path / "cut", saved[0], True),
                saved[1],
                cut.changes[: saved[2]],
            )
    assert cut.changes == whole.changes
    assert whole.table == net(from_records(rows, **OPTIONS).rows)
    cut.store.release(names := cut.store.save())
    assert sorted(path.name for path in (tmp_path / "cut").iterdir()) == sorted(
        name.partition(":")[0] for name in names
    )
    assert sum(len(run.ids) for run in cut.store.runs) <= 1.5 * 300


def test_a_sequence_makes_order_and_repeats_harmless(tmp_path):
    events, rows = replacements(1000, ids=100)
    mixed = random.Random(0).sample(events * 2, 2000)
    follower = (
        Follower(tmp_path, sequence_field="version", **OPTIONS).take(mixed[:900]).take(mixed[900:], partition="t/1")
    )
    assert follower.table == net(from_records(rows, **OPTIONS).rows)


@pytest.mark.parametrize(
    ("older", "newer"),
    [
        (9, "10"),
        (1.25, 1.5),
        ("2024-05-01T12:00:00+02:00", "2024-05-01T10:00:00.5Z"),
        ("0/FF", "1/0"),
        (2**62, 2**62 + 1),
        (2**63 - 1, "20240501100000000000000000000000005"),
        ("20240501100000000000000000000000009", "20240501100000000000000000000000010"),
        ("0x0000002A000001F80003", "0x0000002B000000100001"),
        ("0000002a:000001f8:0003", "0000002a:000002a0:0001"),
        ("00000000:000017d8:000000000004a2d5", "00000000:000017d9:0000000000000001"),
        ("mysql-bin.000007:9000", "mysql-bin.000008:400"),
        ("binlog.999999", "binlog.1000000"),
        ('[null,"90"]', '["100","80"]'),
    ],
)
def test_kinds_of_sequence(older, newer, tmp_path):
    events = [ROW | {"x": 2, "v": newer}, ROW | {"v": older}, ROW | {"v": "soon"}, ROW]
    follower = Follower(tmp_path, sequence_field="v").take(events)
    assert (follower.xs, follower.skipped, len(follower.rejections)) == ([2], 1, 2)


def test_within_a_partition_the_offset_decides(tmp_path):
    assert Follower(tmp_path).take([ROW | {"x": 2}], offset=8).take([ROW], offset=7).xs == [2]


@pytest.mark.parametrize(
    "key",
    [
        b"17",
        b'"17"',
        b'{"order": 17}',
        b'{"schema": null, "payload": {"id": 17}}',
        struct.pack(">q", 17),
        struct.pack(">i", 17),
    ],
)
def test_the_key_is_the_id_and_a_tombstone_deletes(key, tmp_path):
    follower = Follower(tmp_path).take([{"x": 1, "y": 0}, ROW | {"id": 17, "x": 2}, ROW], [key, key, None])
    assert (follower.xs, follower.changes[0].id, follower.warnings) == ([1, 2], id_of(17), {})
    assert follower.take([None, None], [key, None]).xs == [1]


def test_a_key_that_is_not_the_id_is_told(tmp_path):
    assert "--id_field ''" in Follower(tmp_path).take([ROW], [b"order-1"]).warnings["key_is_no_id"]
    assert Follower(tmp_path, id_field="").take([ROW, None], [b"order-1"] * 2).xs == []
    assert Follower(tmp_path).take([{"x": 1, "y": 0}]).rejections[0].code == "missing_id"


def test_a_rejected_version_takes_the_old_one_out(tmp_path):
    follower = Follower(tmp_path).take([ROW, ROW | {"op": "add"}, ROW | {"op": "what"}])
    assert follower.xs == [1]
    assert follower.take([ROW | {"x": "many"}]).xs == []
    assert [each.code for each in follower.rejections] == ["bad_op", "bad_op", "not_a_number"]


def test_updates_and_pre_images(tmp_path):
    renumbered = {"op": "update", "before": {"id": 1}, "after": ROW | {"id": 2, "x": 2}}
    images = [
        ROW | {"id": 2, "x": x, "_change_type": f"update_{image}"} for x, image in ((3, "postimage"), (2, "preimage"))
    ]
    follower = Follower(tmp_path).take([ROW, renumbered])
    assert (follower.xs, follower.take(images).xs, follower.rejections) == ([2], [3], [])


def test_debezium_without_old_rows(tmp_path):
    follower, other = Follower(tmp_path, format="debezium", sequence_field="source.lsn"), ROW | {"id": 2, "x": 5}
    steps = [
        ([change("r", None, ROW), change("r", None, other), change("r", None, ROW, lsn=101)], [1, 5]),
        ([change("u", None, ROW | {"x": 2}, lsn=102)], [2, 5]),
        ([change("u", None, ROW | {"y": None}, lsn=103)], [5]),
        (
            [change("u", None, ROW, lsn=104), change("d", {"id": 2, "x": 0}, lsn=105), None, change("r", None, other)],
            [1],
        ),
        ([change("c", None, other, lsn=108), change("t", lsn=107), change("c", None, ROW | {"id": 3}, lsn=106)], [5]),
        ([change("t", lsn=109), change("c", None, ROW, lsn=110)], [1]),
    ]
    for messages, xs in steps:
        assert follower.take(messages, [b'{"id": 2}' if each is None else None for each in messages]).xs == xs
    assert (follower.rejections, follower.warnings) == ([], {})


def test_without_a_time_field_a_cumulative_model_loses_a_row_when_it_changes(tmp_path):
    changes = [change("c", None, ROW, ts_ms=1), change("u", None, ROW | {"x": 2}, ts_ms=2), change("t", ts_ms=3)]
    follower = Follower(tmp_path, format="debezium", cumulative=True)
    follower.take(changes)
    assert [(row.sign, *row.features, row.time) for row in follower.changes] == [
        (1, 1, 1000),
        (-1, 1, 2000),
        (1, 2, 2000),
        (-1, 2, 3000),
    ]


@pytest.mark.parametrize("count", [0, 1, 20, 600, 5000])
def test_a_file_gives_the_records_that_are_asked_for_however_far_apart_they_lie(count, tmp_path):
    records = np.zeros(5000, versions.record_type(12))
    records["id"] = records["time"] = np.arange(len(records))
    file = disk.RunFile.write(tmp_path / "run", [versions.Versions(records, [""])], durable=False)
    places = np.random.default_rng(0).permutation(len(records))[:count]
    for chosen in (places, np.sort(places)):
        assert file[chosen].records.tobytes() == records[chosen].tobytes()


def test_a_file_that_is_gone_or_cut_short(tmp_path):
    (name,) = Follower(tmp_path).take([ROW]).store.save()
    (path := next(tmp_path.iterdir())).write_bytes(path.read_bytes()[:-1])
    for names in ([name], ["another"]):
        with pytest.raises(SketchfitError, match="restore the whole folder"):
            DiskStore(tmp_path, names, durable=True)
