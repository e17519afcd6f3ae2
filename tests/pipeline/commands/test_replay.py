import json

import pytest

from pipeline.local.checkpoint import Checkpoint
from pipeline.local.slots import decode_slots
from sketchfit._snapshots.staging import Staging
from tests.pipeline.local.simulation import Simulation
from tests.pipeline.local.test_amending import lacks, last_of_each_key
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

pytestmark = pytest.mark.slow

_, ROWS = history(600, minutes=5)
BAD = ROWS[3] | {"id": -1, "y": "maybe"}


def renamed(row):
    """What a producer sends after it has renamed a field."""
    return {"price" if name == "x1" else name: value for name, value in row.items()}


# The rename hits rows of every window, and all of the third minute's.
MIXED = [renamed(row) if row["id"] % 5 == 0 or 120 <= row["ts"] - START < 180 else row for row in ROWS]
RENAMED = sum("price" in row for row in MIXED)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("flags", [[], ["--allowed_lateness=0s", "--save_sketch"]], ids=["amending", "hard cut"])
def test_a_stream_takes_its_rejected_events_once_and_goes_on(mode, flags, tmp_path, clock, capsys):
    expected = file_digests(tmp_path, ROWS, *FLAGS, *MODES[mode])
    stream = Simulation(out := tmp_path / "out", clock, *MODES[mode], *flags, "--idle_timeout=1h")
    stream.send([*MIXED[:-20], "{broken"]).settle()
    mended = sum("price" in row for row in MIXED[:-20])
    assert run("replay", out, "--features=price,x2") == 0
    assert f"Replayed {mended} events. Still rejected: 1, in" in capsys.readouterr().out
    assert run("replay", out, "--features=price,x2") == 0
    assert "Replayed 0 events" in capsys.readouterr().out

    stream.start()
    stream.send(ROWS[-20:]).settle(4000)
    assert [each["event"] for each in rejections(out)] == ["{broken"]
    if mode == "cumulative":
        assert last_of_each_key(out) == last_of_each_key(tmp_path / "reference")
    else:
        assert (digests(out), lacks(out)) == (expected, {folder: {} for folder in expected})


@pytest.mark.parametrize("saved", [True, False])
def test_late_events_of_a_hard_cut_need_a_saved_sketch(saved, tmp_path, clock, capsys):
    expected = file_digests(tmp_path, ROWS, *FLAGS, "--window=1m")
    stream = Simulation(
        out := tmp_path / "out", clock, "--window=1m", "--allowed_lateness=0s", *["--save_sketch"] * saved
    )
    stream.send([*ROWS[10:], *ROWS[:10]]).settle()
    assert sum(each.get("late", 0) for each in lacks(out).values()) == 10
    assert run("replay", out) == 0
    assert (digests(out) == expected, len(rejections(out))) == ((True, 0) if saved else (False, 10))
    assert ("10 can be read, but cannot be added" in capsys.readouterr().out) != saved
    assert any(each["amended"] for each in snapshots(out).values()) == saved


@pytest.mark.parametrize("writes", range(4))
def test_a_replay_that_is_cut_short_counts_nothing_twice(writes, tmp_path, clock, monkeypatch):
    expected = file_digests(tmp_path, ROWS, *FLAGS, "--window=1m")
    stream = Simulation(out := tmp_path / "out", clock, "--window=1m").send(MIXED).settle()
    real = Staging.commit

    def commit(staging, deletions):
        write, done = staging._files.write, []

        def failing(self, name, data):
            if len(done) == writes:
                raise KeyboardInterrupt
            done.append(name)
            write(name, data)

        with monkeypatch.context() as patch:
            patch.setattr(type(staging._files), "write", failing)
            real(staging, deletions)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Staging, "commit", commit)
        assert run("replay", out, "--features=price,x2") == 1
    stream.start()
    stream.settle()
    assert run("replay", out, "--features=price,x2") == 0
    assert (digests(out), rejections(out)) == (expected, [])


def test_what_came_after_the_checkpoint_is_left_to_the_stream(tmp_path, clock, capsys):
    Simulation(tmp_path, clock, "--window=1m").send(MIXED).step()
    assert run("replay", tmp_path, "--features=price,x2") == 0
    assert f"{RENAMED} came after the last checkpoint" in capsys.readouterr().out


@pytest.mark.parametrize("mode", [[], *MODES.values()], ids=["whole", *MODES])
def test_a_run_on_files_takes_them_into_its_saved_sketches(mode, tmp_path):
    expected = file_digests(tmp_path, ROWS, *FLAGS, *mode)
    source, out = write_events(tmp_path / "events.jsonl", [*MIXED, BAD]), tmp_path / "out"
    assert run("--input", source, "--output", out, "--save_sketch", "--save_avro", *FLAGS, *mode) == 0
    assert any("missing_value" in each for each in lacks(out).values())
    for _ in range(2):
        assert run("replay", out, "--features=price,x2") == 0
        assert digests(out) == expected
        assert {code for each in lacks(out).values() for code in each} == {"bad_label"}
    assert [json.loads(each["event"]) for each in rejections(out)] == [BAD]
    assert max(each["revision"] for each in snapshots(out).values()) == 2
    assert run("merge", out, "--each", "--output", tmp_path / "merged") == 0
    assert (digests(tmp_path / "merged"), lacks(tmp_path / "merged")) == (expected, lacks(out))


def test_lines_of_a_csv_file_are_read_by_its_header_and_keep_their_place_for_an_id(tmp_path):
    lines = ["Y;Time;X", *(f"{n % 2};{'01/05/2024' if n % 3 else '2024-05-01'};{n},5" for n in range(30))]
    (tmp_path / "in.csv").write_text("\n".join(lines))
    flags = ["--input", tmp_path / "in.csv", "--label=y", "--features=x", "--time_field=time", "--window=1d"]
    assert run(*flags, "--output", tmp_path / "out", "--save_sketch") == 0
    assert run("replay", tmp_path / "out", "--time_format=%d/%m/%Y") == 0
    (snapshot,) = snapshots(tmp_path / "out").values()
    assert (snapshot["rows"], snapshot["exact"], snapshot["amended"], rejections(tmp_path / "out")) == (
        30,
        True,
        True,
        [],
    )


@pytest.mark.parametrize(
    ("saved", "flags", "complaint"),
    [
        (False, [], "saved no sketches"),
        (True, ["--features=price"], "the run has 2 features"),
        (True, ["--weight_field=x2"], "not add or remove"),
    ],
)
def test_what_cannot_be_replayed_is_refused_and_nothing_changes(saved, flags, complaint, tmp_path, capsys):
    source, out = write_events(tmp_path / "events.jsonl", MIXED), tmp_path / "out"
    assert run("--input", source, "--output", out, *["--save_sketch"] * saved, *FLAGS) == 0
    before = snapshots(out), rejections(out)
    assert run("replay", out, *flags) == 2
    assert complaint in capsys.readouterr().err
    assert (snapshots(out), rejections(out)) == before


def test_a_replay_keeps_ids_and_windows_for_as_long_as_the_run_does(tmp_path, clock):
    """Only rejected events have come, so every timer is the replay's."""
    flags = "--window=1m", "--event_id_field=event", "--retain=400d", "--duplicate_horizon=3h", "--idle_timeout=1h"
    events = [renamed(row) | {"event": row["id"]} for row in ROWS[:50]]
    Simulation(out := tmp_path / "out", clock, *flags).send(events).settle()
    assert run("replay", out, "--features=price,x2") == 0
    states = [
        Checkpoint.load(str(out)).states,
        *(decode_slots(path.read_bytes(), "")[0] for path in out.glob(".retained/*/[A-Z]*")),
    ]
    due = {"ts-forget": set(), "ts-retention": set()}
    for (_, name), at in (timer for each in states for state in each.values() for timer in state.timers.items()):
        due.get(name, set()).add(at / 10**6 - START)
    assert min(due["ts-forget"]) > 3 * 3600 and max(due["ts-forget"]) < 4 * 3600
    assert min(due["ts-retention"]) > 400 * 86_400
