"""A local stream with pilots, through crashes and amendments."""

import shutil

import pytest

from tests.pipeline.local.simulation import Simulation
from tests.pipeline.test_precision import EVENTS, errors
from tests.scenarios import FLAGS, MODES, digests, file_digests, history, run, snapshots, write_events


def stream_with_crashes(stream):
    """Every tenth event comes only when all windows are closed."""
    on_time = [event for number, event in enumerate(EVENTS) if number % 10]
    for number, start in enumerate(range(0, len(on_time), 1000)):
        stream.send(on_time[start : start + 1000]).step()
        if number % 3 == 0:
            stream.checkpoint()
        if number % 5 == 4:
            stream.start()
    return stream.settle()


def models(output):
    return {name: (each["coefficients"], each["pilot"]) for name, each in snapshots(output).items()}


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["fixed", "sliding"])
def test_earlier_windows_guide_later_ones(mode, tmp_path, clock):
    stream = stream_with_crashes(Simulation(tmp_path / "out", clock, *MODES[mode], "--pilot=auto"))
    before = snapshots(stream.output)
    stream.start()
    stream.send(EVENTS[::10]).settle()
    assert digests(stream.output) == file_digests(tmp_path, EVENTS, *FLAGS, *MODES[mode])
    assert max(errors(stream.output)) < 0.7
    large = {name: each for name, each in snapshots(stream.output).items() if not before[name]["exact"]}
    assert all(
        each["amended"] == each["final"] and each["pilot"] == before[name]["pilot"] for name, each in large.items()
    )
    sources = [each["pilot"]["source"] for each in large.values() if each["key"] == "north"]
    assert sources[0] == "the first rows that were read" and sources[-1] in list(snapshots(stream.output))[:-1]


def test_a_cumulative_model_keeps_its_first_pilot(tmp_path, clock):
    stream = stream_with_crashes(Simulation(tmp_path / "out", clock, *MODES["cumulative"], "--pilot=auto"))
    north = [each["pilot"] for each in snapshots(stream.output).values() if each["key"] == "north"]
    assert len(north) == 4 and north[0]["used"] and all(pilot == north[0] for pilot in north)


@pytest.mark.parametrize("mode", MODES)
def test_a_given_pilot_gives_the_bits_of_a_file_run(mode, tmp_path, clock):
    events = write_events(tmp_path / "earlier.jsonl", history(3000, minutes=1, seed=1)[0])
    assert run("--input", events, "--output", tmp_path / "earlier", *FLAGS, "--save_sketch") == 0
    flags = *MODES[mode], f"--pilot={tmp_path / 'earlier'}"
    file_digests(tmp_path, EVENTS, *FLAGS, *flags)
    stream = Simulation(tmp_path / "out", clock, *flags, "--disorder=40s")
    stream.job.pilots.save(str(stream.output))
    stream.send(EVENTS[:9000]).step()
    stream.checkpoint()
    shutil.rmtree(tmp_path / "earlier")
    stream.machine.close()
    resumed = Simulation(stream.output, clock, *flags, "--disorder=40s")
    resumed.topic = stream.topic
    resumed.send(EVENTS[9000:]).settle()
    assert models(stream.output) == models(tmp_path / "reference")
    assert any(pilot["used"] for _, pilot in models(stream.output).values())
