"""A stream that reads the files of --history before its topic, which is in memory here."""

import csv
import datetime as dt
import json
import random
import shutil
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._events.spec import EventSpec
from sketchfit._input.files import splits
from sketchfit._input.records import decode_records
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import (
    FLAGS,
    MODES,
    START,
    digests,
    file_digests,
    history,
    rejections,
    run,
    snapshots,
    write_events,
)
from transforms.io.history import end_of
from transforms.io.lost_events import time_after_gap

EVENTS, ROWS = history(900, minutes=6)
MINUTES = MODES["fixed"]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(splits, "BATCH_ROWS", 64)


def export(path, rows, spell="{:%Y-%m-%d %H:%M:%S.%f}+00"):
    """Writes rows as a database would, with times that are no epoch numbers."""
    rows = [row | {"ts": dt.datetime.fromtimestamp(row["ts"], dt.UTC)} for row in rows]
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(rows), path)
        return path
    with path.open("w", newline="", encoding="utf-8") as file:
        (writer := csv.DictWriter(file, [*rows[0]])).writeheader()
        writer.writerows(row | {"ts": spell.format(row["ts"])} for row in rows)
    return path


def table_after(events):
    rows = {}
    for event in events:
        if event.get("op") == "delete":
            del rows[event["id"]]
        else:
            row = event.get("after", event)
            rows[row["id"]] = row
    return [*rows.values()]


def send_as_debezium(stream, events):
    for lsn, event in enumerate(events, 1):
        row = {name: value for name, value in event.get("after", event).items() if name != "op"}
        op = event.get("op", "create")[0]
        sides = {"before": row, "after": None} if op == "d" else {"before": event.get("before"), "after": row}
        source = {"connector": "postgresql", "table": "t", "lsn": lsn, "ts_ms": 1000 * START + 400_000}
        stream.topic[row["id"] % 2].append(json.dumps(sides | {"op": op, "source": source}).encode())
    return stream


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        MINUTES,
        *([*MODES[mode], "--allowed_lateness=40s"] for mode in ("sliding", "cumulative")),
        [*MINUTES, "--shrink_keys"],
    ],
    ids=" ".join,
)
def test_crashes_at_any_moment_give_the_digests_of_one_run_on_all_events(flags, tmp_path, clock):
    expected, out, moments = file_digests(tmp_path, EVENTS, *FLAGS, *flags), tmp_path / "out", random.Random(str(flags))
    (folder := tmp_path / "old").mkdir()
    shuffled = moments.sample(EVENTS[:700], 700)  # minutes out of order, which a topic's events could not be
    write_events(folder / "a.jsonl", [*shuffled[:300], "{broken"])
    write_events(folder / "b.jsonl", [ROWS[0] | {"id": -1, "x1": "high"}, *shuffled[300:]])
    stream = Simulation(out, clock, *flags, f"--history={folder}").send(EVENTS[700:])
    for _ in range(8):
        for _ in range(moments.randint(1, 3)):
            stream.step(most=30)
        stream.checkpoint().step(most=30).start(*flags, *[f"--history={folder}"] * moments.randint(0, 1))
    stream.settle(40)
    assert digests(out) == expected
    assert sorted((each["source"], each["position"]["line"]) for each in rejections(out)) == [
        (str(folder / "a.jsonl"), 301),
        (str(folder / "b.jsonl"), 1),
    ]
    assert sum(each["final"] for each in snapshots(out).values()) >= 8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["table.csv", "table.parquet"])
@pytest.mark.parametrize(
    ("flags", "first"), [([], 600), (["--upsert"], 350), (["--upsert", "--sequence_field=source.lsn"], 0)]
)
def test_debeziums_changes_amend_an_export_of_their_table(name, flags, first, tmp_path, clock):
    expected, out = file_digests(tmp_path, ROWS, *FLAGS, *MINUTES), tmp_path / "out"
    unlabelled, hidden = ROWS[0] | {"id": -1, "y": None}, ROWS[1] | {"id": -2, "gone": "2024-05-02"}
    rows = [{"gone": None} | row for row in (*table_after(EVENTS[:600]), unlabelled, hidden)]
    more = [f"--history={export(tmp_path / name, rows)}", "--format=debezium", "--delete_when=gone", "--table=t"]
    send_as_debezium(Simulation(out, clock, *MINUTES, *more, *flags), EVENTS[first:]).settle(60)
    assert (digests(out), rejections(out)) == (expected, [])
    assert not any(each["rejected"] for each in snapshots(out).values())


@pytest.mark.slow
def test_messages_that_are_in_the_files_too_count_once_by_their_ids(tmp_path, clock):
    events = [event | {"event": number} for number, event in enumerate(EVENTS)]
    old = write_events(tmp_path / "old.jsonl", events[:600])
    stream = Simulation(tmp_path / "out", clock, *MINUTES, f"--history={old}", "--event_id_field=event")
    stream.send(events[300:]).settle(60)
    assert digests(tmp_path / "out") == file_digests(tmp_path, ROWS, *FLAGS, *MINUTES)


@pytest.mark.slow
def test_a_capture_of_debeziums_topic_may_overlap_with_it(tmp_path, clock):
    captured = send_as_debezium(SimpleNamespace(topic=[[], []]), EVENTS).topic
    (old := tmp_path / "old.jsonl").write_bytes(b"\n".join(each for own in captured for each in own[:300]))
    stream = Simulation(tmp_path / "out", clock, *MINUTES, f"--history={old}", "--format=debezium")
    stream.topic = [own[100:] for own in captured]
    stream.settle(60)
    assert digests(tmp_path / "out") == file_digests(tmp_path, ROWS, *FLAGS, *MINUTES)


@pytest.mark.parametrize(("is_ordered", "least", "most"), [(True, 0, 5), (False, 330, 360)])
def test_a_gap_reaches_as_far_as_the_lost_rows_may(is_ordered, least, most):
    rows = ROWS if is_ordered else random.Random(0).sample(ROWS, len(ROWS))
    rows = [rows[0] | {"ts": START + 10**6}, *rows]
    batch = decode_records(rows, EventSpec(label="y", features=["x1"], time_field="ts")).batch
    assert least <= time_after_gap(batch) / 10**6 - START <= most


@pytest.mark.slow
def test_a_silent_topic_closes_the_files_windows_but_for_a_wrong_date(tmp_path, clock):
    rows = [*ROWS, ROWS[0] | {"id": -1, "ts": START + 86_400}]
    flags = f"--history={export(tmp_path / 'old.csv', rows, '{:%d/%m/%Y %H:%M:%S}')}", "--key_field="
    with pytest.raises(InputError, match=r"no usable event in --history .*line 2"):
        Simulation(tmp_path / "out", clock, *MINUTES, *flags)
    Simulation(tmp_path / "out", clock, *MINUTES, *flags, "--history_time_format=%d/%m/%Y %H:%M:%S").settle(60)
    assert [each["final"] for each in snapshots(tmp_path / "out").values()][:5] == [True] * 5
    assert not snapshots(tmp_path / "out")["20240502T100000Z_20240502T100100Z"]["final"]


@pytest.mark.slow
def test_rows_without_a_time_enter_a_cumulative_model_at_the_start(tmp_path, clock):
    flags = *MODES["cumulative"], "--format=debezium", "--time_field=", "--key_field="
    flags += (f"--history={export(tmp_path / 'old.csv', table_after(EVENTS[:600]))}",)
    with pytest.raises(InputError, match="pass the time of the export as --start"):
        Simulation(tmp_path / "out", clock, *flags)
    send_as_debezium(Simulation(tmp_path / "out", clock, *flags, f"--start={START + 200}"), EVENTS[600:]).settle(60)
    found = {name[9:13]: each["rows"] for name, each in snapshots(tmp_path / "out").items()}
    assert found == {"1003": len(table_after(EVENTS[:600])), "1006": len(ROWS)}


@pytest.mark.slow
def test_the_files_may_move_but_not_change_until_they_are_read_and_may_then_go(tmp_path, clock):
    (first := tmp_path / "a").mkdir()
    out, moved = tmp_path / "out", tmp_path / "b"
    write_events(first / "old.jsonl", EVENTS[:600])
    stream = Simulation(out, clock, *MINUTES, f"--history={first}").send(EVENTS[600:]).step().checkpoint()
    shutil.copytree(first, moved)
    write_events(first / "old.jsonl", EVENTS[:601])
    with pytest.raises(InputError, match="have changed since the stream began to read them"):
        stream.start().step()
    stream.start(*MINUTES, f"--history={moved}").settle(40)
    shutil.rmtree(moved)
    stream.start().settle()
    assert digests(out) == file_digests(tmp_path, EVENTS, *FLAGS, *MINUTES)
    with pytest.raises(InputError, match=f"began with --history {moved}, and reads no other"):
        stream.start(*MINUTES, f"--history={first}")


@pytest.mark.slow
def test_a_rebuild_needs_the_files_and_keeps_the_runs_identity(tmp_path, clock):
    out, flag = tmp_path / "out", f"--history={write_events(tmp_path / 'old.jsonl', EVENTS[:600])}"
    stream = Simulation(out, clock, *MINUTES, flag).send(EVENTS[600:]).settle(40)
    expected, (identity,) = digests(out), {each["run"] for each in snapshots(out).values()}
    (out / ".checkpoint").unlink()
    with pytest.raises(InputError, match=r"began with --history .*old.jsonl, which this run lacks"):
        stream.start(*MINUTES)
    stream.start(*MINUTES, flag).settle(60)
    assert digests(out) == expected
    assert {(each["run"], "generation" in each) for each in snapshots(out).values()} == {(identity, True)}
    Simulation(tmp_path / "later", clock, *MINUTES).send(EVENTS).settle()
    assert min(each["run"] for each in snapshots(tmp_path / "later").values()) > identity


@pytest.mark.slow
def test_bad_rows_count_towards_the_limit_and_a_replay_leaves_them(tmp_path, clock, capsys):
    rows = [row | {"x1": "high"} if 100 <= place < 160 else row for place, row in enumerate(ROWS)]
    out, flag = tmp_path / "out", f"--history={export(tmp_path / 'old.csv', rows)}"
    stream = Simulation(out, clock, *MINUTES, flag, "--max_rejected_share=0.05")
    with pytest.raises(SketchfitError, match="over --max_rejected_share"):
        stream.settle()
    stream.start(*MINUTES).settle(60).running.close()
    assert sum(sum(each["rejected"].values()) for each in snapshots(out).values()) == 60
    assert run("replay", out) == 0
    assert "60 came from --history" in capsys.readouterr().out and len(rejections(out)) == 60


@pytest.mark.parametrize("strays", [0, 1, 10, 40])
def test_a_few_wrong_dates_do_not_move_the_end_of_the_files(strays):
    latest = [*range(100 - strays), *range(10_000, 10_000 + strays)]
    assert 98 - strays <= end_of(latest, leap=120) < 100 - strays


def test_another_table_may_not_delete_an_exports_rows(tmp_path, clock):
    flags = f"--history={export(tmp_path / 'old.csv', ROWS[:50])}", "--format=debezium", "--upsert"
    stream = send_as_debezium(Simulation(tmp_path / "out", clock, *MINUTES, *flags), ROWS[50:60])
    stream.topic[0].append(json.dumps({"op": "t", "source": {"table": "other", "lsn": 99}}).encode())
    with pytest.raises(InputError, match=r"--table NAME.*could delete the rows of --history"):
        stream.settle()


def test_a_stream_that_has_begun_refuses_files(tmp_path, clock):
    stream = Simulation(tmp_path / "out", clock, *MINUTES)
    with pytest.raises(InputError, match="began without --history"):
        stream.start(*MINUTES, f"--history={write_events(tmp_path / 'old.jsonl', ROWS)}")


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--history=absent.csv"], "--history: "),
        (["--history=dates.csv"], "--history_time_format '%d/%m/%Y'"),
        (["--history=old.csv", "--features=x1,x3"], "'x3'"),
        (["--history=old.csv", "--time_field="], "name their time with --time_field"),
        (["--history=old.csv", "--history_time_format=iso"], "takes a pattern"),
        (["--history=old.csv", "--input=old.csv"], "are for a stream"),
        (["--history=kafka://127.0.0.1:1/t"], "and no topic"),
        (["--history_time_format=ms"], "needs --history"),
        (["--start=yesterday"], "takes earliest, latest or a time"),
        (["--start=2999-01-01"], "is in the future"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(flags, said, tmp_path, closed_port, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export(tmp_path / "old.csv", ROWS[:20])
    export(tmp_path / "dates.csv", ROWS[:20], "25/{:%m/%Y}")
    assert run(f"--input=kafka://127.0.0.1:{closed_port}/t", "--output=out", *FLAGS, *MINUTES, *flags) == 2
    assert said in capsys.readouterr().err and not (tmp_path / "out/run.json").exists()


def test_a_second_input_warns_that_the_first_is_not_read(tmp_path, capsys):
    old, new = (write_events(tmp_path / name, ROWS[:50]) for name in ("old.jsonl", "new.jsonl"))
    assert run("--input", old, f"--input={new}", "--output", tmp_path / "out", *FLAGS) == 0
    assert f"Warning: --input {old} is not read" in capsys.readouterr().out
    assert not any("run" in each for each in snapshots(tmp_path / "out").values())
