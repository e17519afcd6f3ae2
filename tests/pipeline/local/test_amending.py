"""No event is lost or doubled, whatever its order, and closed windows cost a local stream only disk."""

import random

import pytest

from sketchfit import SketchfitError
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import FLAGS, MODES, START, digests, file_digests, history, rejections, snapshots
from tests.transforms.streaming.stepping import row


def lacks(output):
    return {folder: snapshot["rejected"] for folder, snapshot in snapshots(output).items()}


def last_of_each_key(output):
    return {each["key"]: (each["sketch"]["digest"], each["rejected"]) for each in snapshots(output).values()}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
@pytest.mark.parametrize("mode", MODES)
def test_any_order_delay_pause_repeat_and_crash_ends_as_a_file_run(mode, seed, tmp_path, clock):
    rng, flags = random.Random(f"{mode} {seed}"), [*MODES[mode], "--event_id_field=event"]
    events = [{"event": number, **event} for number, event in enumerate(history(500, minutes=6, seed=seed)[0])]
    spoilt = [event | {"x1": "wet"} for event in rng.sample(events, 12) if "x1" in event and event["ts"] < START + 240]
    events += rng.sample(events, 60) + spoilt
    delay = rng.choice([30, 200, 10**6])  # from slightly out of order to shuffled
    events.sort(key=lambda event: event.get("before", event)["ts"] + rng.expovariate(1 / delay))
    file_digests(tmp_path, events, *FLAGS, *flags)

    stream = Simulation(tmp_path / "out", clock, *flags, "--idle_timeout=3s", partitions=rng.randint(1, 3))
    while events:
        stream.send([events.pop(0) for _ in range(min(rng.randint(1, 70), len(events)))])
        for _ in range(rng.choice([1, 1, 2, 40])):  # the last is a pause, in which the watermark runs on
            stream.step(rng.randint(5, 60), rng.uniform(0, 2))
        rng.choice([stream.checkpoint, stream.checkpoint, stream.start, lambda: None])()
    stream.settle(400)

    assert sorted(each["code"] for each in rejections(stream.output)) == ["not_a_number"] * len(spoilt)
    if mode == "cumulative":  # an earlier window keeps what was known at its time
        assert last_of_each_key(stream.output) == last_of_each_key(tmp_path / "reference")
    else:
        assert digests(stream.output) == digests(tmp_path / "reference")
        assert lacks(stream.output) == lacks(tmp_path / "reference")
        assert any(each["amended"] for each in snapshots(stream.output).values())


def minutes(first, last):
    return [
        row(100 * minute + number, 60 * minute + number / 2) for minute in range(first, last) for number in range(100)
    ]


def test_the_checkpoint_holds_no_closed_window_and_an_amendment_loads_only_its_own(tmp_path, clock):
    stream, sizes = Simulation(tmp_path, clock, "--window=1m", "--idle_timeout=1h"), []
    for first, last in ((0, 5), (5, 60)):
        stream.send(minutes(first, last)).settle()
        sizes.append((tmp_path / ".checkpoint").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]
    assert len(list(tmp_path.glob(".retained/*/WindowShards-*"))) == 59

    stream.send([{"op": "delete", **each} for each in minutes(0, 59)[::100]]).step(seconds=0)
    stream.checkpoint()
    waiting = stream.machine.engine.states["WindowShards"].cells
    assert sum(len(value) for values in waiting.values() for value in values) < 59 * 4500
    assert {each["rows"] for each in snapshots(stream.settle().output).values() if each["final"]} == {99}


def test_a_deleted_row_leaves_the_file_of_a_shard_that_stays_busy(tmp_path, clock, monkeypatch):
    monkeypatch.setattr("sketchfit._stream.shard._PAGE_BYTES", 1000)
    monkeypatch.setattr("pipeline.local.shelf._LARGE_CELL_BYTES", 1000)
    flags = "--window=1m", "--key_field=", "--idle_timeout=1d", "--erase_within=10m"
    secret, first = row(-1, 0) | {"x1": 1234.56789}, (-START // 60) % 16
    rows = [
        secret | {"ts": START + 60 * first},
        *({**each, "x1": each["id"] ** 0.5} for each in minutes(first, first + 4)),
    ]
    stream = (
        Simulation(tmp_path, clock, *flags, partitions=1)
        .step()
        .send([*rows, *minutes(first + 4, first + 5)[20:21]])
        .settle(4)
    )
    before = set(tmp_path.glob(".retained/*/WindowShards-*"))
    stream.settle(30).send([{"op": "delete", **rows[0]}]).settle()
    assert before and before <= set(tmp_path.glob(".retained/*/WindowShards-*"))
    for _ in range(6):
        stream.step(seconds=60).checkpoint()
    assert not before & set(tmp_path.glob(".retained/*/WindowShards-*"))


@pytest.mark.parametrize(("step", "cell", "most"), [("WindowShards", "kept_0", 2**20), ("EmitWindows", "kept", 0)])
def test_a_large_sketch_stays_on_disk_until_its_window_is_written(step, cell, most, tmp_path, clock, monkeypatch):
    monkeypatch.setattr("sketchfit._stream.shard.MOST_PACKED", most)
    stream = Simulation(tmp_path, clock, "--window=1m", "--idle_timeout=1h")
    stream.send([row(number, number / 20) for number in range(1500)]).settle()
    stream.send([{"op": "delete", **row(0, 0)}]).step(seconds=0)
    assert [values for (_, name), values in stream.machine.engine.states[step].cells.items() if name == cell] == [[]]
    stream.checkpoint()
    stream.start()
    assert next(iter(snapshots(stream.settle().output).values()))["rows"] == 1199

    stream.send([{"op": "delete", **row(1, 0.05)}]).step(seconds=0)
    next(tmp_path.glob(f".retained/*/{step}-*")).unlink()
    with pytest.raises(SketchfitError, match="is gone"):
        stream.settle()


def test_retain_frees_the_disk_and_the_window_stays_closed(tmp_path, clock):
    stream = Simulation(tmp_path, clock, "--window=1m", "--idle_timeout=1h", "--retain=10m")
    stream.send(minutes(0, 4)).settle()
    before = digests(tmp_path)

    def on_disk():
        return sum(path.stat().st_size for path in tmp_path.glob(".retained/*/*"))

    kept = on_disk()
    stream.settle(500)
    assert on_disk() == kept
    stream.settle(300)
    assert on_disk() < kept / 2
    stream.start()
    stream.send([row(-1, 0)]).settle()
    assert digests(tmp_path) == before
    assert [each["code"] for each in rejections(tmp_path)] == ["late"]
    assert list(lacks(tmp_path).values()) == [{"late": 1}] + [{}] * (len(before) - 1)


def test_a_run_that_lost_its_checkpoint_reads_again_and_doubles_nothing(tmp_path, clock):
    stream = Simulation(tmp_path, clock, "--window=1m", "--idle_timeout=1h")
    stream.send([*minutes(0, 4), row(-1, 0)]).settle()
    before = digests(tmp_path)
    (tmp_path / ".checkpoint").unlink()
    stream.start()
    assert digests(stream.settle().output) == before


def test_a_rejection_names_the_idle_timeout_only_if_silence_caused_it(tmp_path, clock):
    stream = Simulation(tmp_path, clock, "--window=1m", "--allowed_lateness=0s", partitions=1)
    stream.send(minutes(0, 3)).settle(120)
    stream.send([row(-1, 175), row(-2, 0)]).settle()
    assert ["--idle_timeout" in each["reason"] for each in rejections(tmp_path)] == [True, False]
    assert list(lacks(tmp_path).values()) == [{"late": 1}, {}, {"late": 1}]
