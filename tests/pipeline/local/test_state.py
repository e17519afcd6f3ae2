"""State that is lost, damaged or from another time ends in a file run's digests, or in a refusal that names it."""

import json
import os
import shutil
import struct
from collections import Counter
from itertools import count, pairwise
from types import SimpleNamespace

import pytest

from pipeline.local import engine
from pipeline.local.slots import decode_slots
from sketchfit import SketchfitError, SnapshotFolder
from sketchfit._base.times import SECOND
from tests.pipeline.local.histories import outcome_of
from tests.pipeline.local.simulation import Simulation
from tests.pipeline.local.test_amending import minutes
from tests.releases.frozen import RELEASES, Frozen
from tests.scenarios import FLAGS, START, digests, file_digests, rejections, run, snapshots
from tests.transforms.streaming.stepping import row
from transforms import metrics

MINUTES = "--window=1m", "--idle_timeout=3s"
ROWS = minutes(0, 3)
DELETES = [{"op": "delete", **each} for each in ROWS[::7]]


def revisions(output):
    return [each["revision"] for each in snapshots(output).values()]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "seeds", [range(4), *(pytest.param(range(at, at + 20), marks=pytest.mark.slow) for at in range(100, 300, 20))]
)
def test_random_histories_end_right_or_with_a_refusal(seeds):
    outcomes = sum(map(outcome_of, seeds), Counter())
    assert outcomes["right"] + outcomes["recovered after a refusal"] == len(seeds) and outcomes["right"]


def test_verify_and_a_run_name_each_file_that_is_gone_cut_or_flipped(tmp_path, clock, capsys):
    stream = Simulation(tmp_path / "whole", clock, *MINUTES, "--upsert", "--save_sketch").send(ROWS).settle(200)
    stream.running.close()
    before = contents(whole := stream.output)
    assert run("verify", whole) == 0 and contents(whole) == before

    for pattern in (
        ".checkpoint",
        ".retained/*/*",
        ".rows/*",
        ".history/lastjob.json",
        "*/*/sketch.avro",
        "*/*/*.json",
    ):
        data = before[path := min(whole.glob(pattern))]
        flipped = data[:-30] + bytes([data[-30] ^ 1]) + data[-29:]
        ways = {"sketch.avro": [flipped], "lastjob.json": [flipped], "model.json": [None]}
        for damaged in [data[:-30], *ways.get(path.name, [flipped, None])]:
            path.unlink() if damaged is None else path.write_bytes(damaged)
            assert run("verify", whole) == 1 and str(path) in "".join(capsys.readouterr()), path
        path.write_bytes(data)

    next(whole.glob(".retained/*/*")).write_bytes(bytes(len(before[next(whole.glob(".retained/*/*"))])))
    with pytest.raises(SketchfitError, match=r"\.retained/.* is damaged.* delete its \.checkpoint"):
        stream.start().send(DELETES).settle()
    shutil.rmtree(whole / ".retained")
    with pytest.raises(SketchfitError, match=r"\.retained/.* is gone"):
        stream.start()


def test_an_older_checkpoint_is_refused_and_its_newer_files_are_left_alone(tmp_path, clock):
    stream = Simulation(tmp_path / "out", clock, *MINUTES).send(ROWS).settle(200)
    older = (path := stream.output / ".checkpoint").read_bytes()
    stream.send(DELETES).settle()
    newer = path.read_bytes()
    path.write_bytes(older)
    with pytest.raises(SketchfitError, match="from another time"):
        stream.start()
    path.write_bytes(newer)
    assert digests(stream.start().settle().output) == file_digests(tmp_path, ROWS + DELETES, *FLAGS, MINUTES[0])


def test_an_older_checkpoint_of_a_hard_cut_reads_its_windows_again_and_rejects_nothing(tmp_path, clock):
    stream = Simulation(tmp_path, clock, "--window=1m", "--allowed_lateness=0s", "--idle_timeout=1d", partitions=1)
    older = (stream.send(ROWS[:50]).settle().output / ".checkpoint").read_bytes()
    expected = digests(stream.send(ROWS[50:]).settle().start().output)
    (tmp_path / ".checkpoint").write_bytes(older)
    assert run("verify", tmp_path) == 1
    assert digests(stream.start().settle().output) == expected and not rejections(tmp_path)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_what_a_release_stored_is_whole(release):
    assert {run("verify", path.parent) for path in RELEASES.glob(f"{release}/*/output/run.json")} == {0}


def test_a_rebuild_from_a_compacted_topic_takes_over_once_it_has_caught_up(tmp_path, clock, caplog):
    gone = [each for each in ROWS if each["id"] % 2 or each["ts"] >= START + 120]
    stream = Simulation(out := tmp_path / "out", clock, *MINUTES, "--upsert", "--save_sketch", partitions=1)
    stream.send(ROWS).settle(200)
    before, held_back = snapshots(out), metrics.IN_PROCESS["snapshots_held_back"]
    stream.send({"op": "delete", "id": each["id"]} for each in gone)
    stream.topic[0] = [
        None if json.loads(each)["id"] in {row["id"] for row in gone} else each for each in stream.topic[0]
    ]
    (out / ".checkpoint").unlink()
    stream.start().step(most=190, seconds=30)
    assert "is a rebuild" in caplog.text and metrics.IN_PROCESS["snapshots_held_back"] > held_back
    assert snapshots(stream.checkpoint().start().output) == before and list(out.glob(".retained/*/held-*"))

    stream.settle(200)
    left = file_digests(tmp_path, [each for each in ROWS if each not in gone], *FLAGS, MINUTES[0])
    assert left.items() < digests(out).items() and [each["rows"] for each in snapshots(out).values()] == [50, 50, 0]
    assert min(revisions(out)) > 10**12 and not list(out.glob(".retained/*/held-*")) and run("verify", out) == 0
    assert run("merge", out, "--output", tmp_path / "merged") == 0
    assert [each.rows for each in SnapshotFolder(tmp_path / "merged")] == [100]


@pytest.mark.parametrize("told_by", ["the backup", "the group's offsets"])
def test_revisions_never_go_back_after_a_restore(told_by, tmp_path, clock):
    stream, copy = Simulation(out := tmp_path / "out", clock, *MINUTES).send(ROWS).settle(200), tmp_path / "copy"
    if told_by == "the backup":
        assert run("backup", out, "--output", copy) == run("verify", copy) == 0
        assert run("backup", out, "--output", copy) == run("replay", copy) == 2
    else:
        shutil.copytree(out, copy)
    for start in range(3):
        stream.send(DELETES[start::3]).settle()
    published, expected = revisions(out), digests(out)
    stream.committed = {} if told_by == "the backup" else stream.committed
    shutil.rmtree(out)
    copy.rename(out)
    stream.start().settle()
    assert digests(out) == expected and min(revisions(out)) > max(published) > 3
    generation = stream.machine.last.generation
    assert stream.start().machine.last.generation == generation


def test_a_migration_that_is_killed_at_any_write_loses_nothing(tmp_path, clock, monkeypatch):
    case = RELEASES / "0.2.0/kafka-upsert"
    frozen = Frozen(case, **json.loads((case / "case.json").read_text()))
    stream, replace, writes = Simulation(out := tmp_path / "out", clock, *MINUTES), os.replace, []
    stream.running.close()
    shutil.rmtree(out)
    frozen.thaw(out)
    stream.flags, stream.committed = [*frozen.flags, "--input=kafka://127.0.0.1:1/frozen"], {}
    stream.topic = [[] for _ in range(4)]
    stream.topic = [[None] * len(each) for each in stream.send(frozen.events[: frozen.read]).topic]

    def until_killed(*paths):
        writes.pop()
        replace(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", until_killed)
        for allowed in range(7):
            writes[:] = range(allowed)
            with pytest.raises(SketchfitError, match="empty list"):
                stream.start().step().checkpoint().checkpoint().checkpoint()
    assert digests(stream.start().send(frozen.unread).settle(400).output) == frozen.digests


def test_a_release_that_has_lost_its_closed_windows_is_refused(tmp_path, clock):
    stream = Simulation(out := tmp_path / "out", clock, *MINUTES)
    case = RELEASES / "0.2.0/kafka-fixed"
    stream.running.close()
    shutil.rmtree(out)
    shutil.copytree(case / "output", out)
    shutil.rmtree(out / ".retained")
    stream.topic, stream.committed = [[None] * 10_000] * 4, {}
    with pytest.raises(SketchfitError, match=r"\.retained is gone"):
        stream.start(*json.loads((case / "case.json").read_text())["flags"], "--input=kafka://127.0.0.1:1/frozen")


def holders(folder, value):
    """The parts of a folder whose files hold a value."""
    found = set()
    for path, data in contents(folder).items():
        if path.parent.parent.name == ".retained" and not path.name.startswith("index"):
            cells = [state.cells.values() for state in decode_slots(data, "")[0].values()]
            data = b"".join(value for each in cells for values in each for value in values)
        found |= {path.relative_to(folder).parts[0]} if struct.pack("<d", value) in data else set()
    return found


@pytest.mark.parametrize("upsert", [[], ["--upsert"]])
def test_a_deleted_rows_values_leave_the_folder_in_time(upsert, tmp_path, clock):
    """One is in a closed window, one in an open one, and one in the files of a run that lost its checkpoint."""
    secret = [row(-1 - at, second) | {"x1": 1234.56789} for at, second in enumerate((10, 125))]
    stream = Simulation(tmp_path, clock, "--window=1m", "--idle_timeout=1d", "--erase_within=10m", *upsert)
    stream.send(secret + ROWS).settle()
    assert holders(tmp_path, 1234.56789) == {".checkpoint", ".retained", *[".rows"] * len(upsert)}
    (tmp_path / ".checkpoint").unlink()
    stream.start().settle().send({"op": "delete", **each} for each in secret).settle()
    assert holders(tmp_path, 1234.56789)
    for _ in range(9):
        stream.step(seconds=60).checkpoint().start()
    assert not holders(tmp_path, 1234.56789)
    stream.send([row(-9, 190), row(-10, 190)]).settle()
    assert [each["rows"] for each in snapshots(tmp_path).values()][:3] == [100] * 3


@pytest.mark.parametrize("windows", [["--window=1h"], ["--window=2h", "--slide=1h"], ["--window=1h", "--cumulative"]])
def test_a_snapshot_of_the_open_window_follows_its_events_within_a_minute(windows, tmp_path, clock):
    clock.micros = (START + 60) * SECOND
    stream, numbers = Simulation(tmp_path, clock, *windows), count()
    stream.send([row(next(numbers), 50) for _ in range(50)]).settle(6)
    sent = [50]
    for _ in range(30):
        stream.send([row(next(numbers), clock.micros / SECOND - START)]).step(seconds=5)
        sent.append(sent[-1] + 1)
        assert min(each["rows"] for each in snapshots(tmp_path).values()) >= sent[-12:][0]
    assert max(revisions(tmp_path)) < 10


def test_windows_that_close_at_once_take_many_turns_and_survive_a_kill(tmp_path, clock, monkeypatch):
    rows = [row(number, number % 100) | {"shop": f"s{number % 20}"} for number in range(400)] + [
        row(-1, 130),
        row(-2, 130),
    ]
    stream = Simulation(out := tmp_path / "out", clock, "--window=1m", "--idle_timeout=1d").send(rows)
    monkeypatch.setattr(engine, "time", SimpleNamespace(monotonic=count(step=0.1).__next__))
    written = [0]
    for turn in range(20):
        stream.reader.most = 10**6
        stream.loop.turn()
        written.append(len(snapshots(out)))
        if turn == 3:
            stream.checkpoint().start()
    assert max(after - before for before, after in pairwise(written)) <= 20
    assert digests(out) == file_digests(tmp_path, rows[:400], *FLAGS, "--window=1m") and set(revisions(out)) == {1}
