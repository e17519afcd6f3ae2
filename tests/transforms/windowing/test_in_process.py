"""Sums within a budget of memory, against their twin: Beam's own combiner."""

import random

import numpy as np
import pytest

from pipeline.options.runners import Runner
from sketchfit._base.windows import Windows
from sketchfit._events.batch import EventBatch
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import WindowSum
from tests.scenarios import FLAGS, MODES, history, run, snapshots, write_events
from tests.tables import generate, inserts
from transforms.metrics import IN_PROCESS
from transforms.windowing.pane_sums import PaneSums


@pytest.fixture(scope="module")
def shuffled(tmp_path_factory):
    events, rows = history(16_000, minutes=4)
    events = [event | {"event": number} for number, event in enumerate(events)]
    random.Random(0).shuffle(events := [*events, *events[::9], rows[0] | {"id": -1, "x1": "?"}])
    folder = tmp_path_factory.mktemp("in")
    for part in range(20):
        write_events(folder / f"{part}.jsonl", events[part::20] if part else sorted(events[::20], key=str))
    return folder


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_any_budget_gives_the_snapshots_of_beams_combiner(mode, shuffled, tmp_path, monkeypatch):
    flags = "--input", shuffled, *FLAGS, *MODES[mode], "--passes=2", "--event_id_field=event"
    for memory, spills in (("1kB", True), ("700kB", True), ("1GB", False)):
        assert run(*flags, "--output", tmp_path / memory, "--memory", memory) == 0
        assert bool(IN_PROCESS["bytes_spilt"]) == spills
    monkeypatch.setattr(Runner, "threads", None)
    assert run(*flags, "--output", tmp_path / "beam") == 0
    for memory in ("1kB", "700kB", "1GB"):
        assert snapshots(tmp_path / memory) == snapshots(tmp_path / "beam")
        assert sorted(path.name for path in (tmp_path / memory).iterdir()) == sorted(
            path.name for path in (tmp_path / "beam").iterdir()
        )


@pytest.mark.slow
def test_no_rows_or_sketches_wait_in_beams_buffers(shuffled, tmp_path, monkeypatch):
    coded = []
    for kind, name in ((Sketch, "to_wire"), (EventBatch, "__getstate__")):
        code = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda self, code=code: coded.append(self) or code(self))
    flags = "--input", shuffled, *FLAGS, "--window=1m", "--passes=3", "--event_id_field=event"
    assert run(*flags, "--output", tmp_path / "threads") == 0
    assert IN_PROCESS["events_read_again"] and not coded
    monkeypatch.setattr(Runner, "threads", None)
    assert run(*flags, "--output", tmp_path / "beam") == 0
    assert {type(each) for each in coded} == {WindowSum, EventBatch}


@pytest.mark.parametrize("ordered", [True, False])
def test_memory_stays_within_the_budget(ordered, tmp_path):
    rows, rng = inserts(*generate("normal", True, 5000, 3)), np.random.default_rng(0)
    sums = PaneSums(Shape(["a", "b", "c"], buckets=96), Windows(1), 2_000_000, str(tmp_path))
    for number in range(200):
        seconds = np.full(5000, number) if ordered else rng.integers(200, size=5000)
        sums.add(EventBatch(rows, np.arange(5000, dtype=np.int32), seconds * 10**6), lambda *_: ())
        sizes = [pane.nbytes for pane in sums.panes.values()]
        assert sum(sizes) - max(sizes) <= 2_000_000
    assert sum(pane.changes for pane in sums.panes.values()) == 1_000_000
    sums.close()


def test_a_size_needs_its_unit(shuffled, tmp_path, capsys):
    assert run("--input", shuffled, *FLAGS, "--output", tmp_path, "--memory=2") == 2
    assert "--memory takes a size" in capsys.readouterr().err
