"""What crosses a shuffle or lies in state goes in pieces. tests/integration does it at the widest shape."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from pipeline.local.state import Bag
from sketchfit._sketch.window_sum import Counts, Part
from tests.scenarios import FLAGS, MODES, digests, file_digests, history, snapshots
from tests.sketchfit.sketch.test_sketch import SEEDED, SEEDS, SHAPES, changes, made
from tests.transforms.streaming.stepping import SPEC, WINDOWS, Stream, row
from transforms import Windows
from transforms.streaming import id_store
from transforms.windowing import pieces
from transforms.windowing.parts import PartCoder


@SEEDED
@given(SHAPES, SEEDS)
def test_pieces_join_to_the_same_bytes_in_any_order(shape, seed):
    rng, coder = np.random.default_rng(seed), PartCoder()
    (large := made(shape, rows := changes(shape, rng))).outgrow()
    parts = [Part(data, Counts(7, 5, {"late": 1}), 60, 2) for data in (rows, made(shape, rows[:20]), large)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "MOST_BYTES", 1500)
        cut = [coder.decode(coder.encode(piece)) for part in parts for piece in pieces.cut(part)]
    assert all(piece.data.nbytes <= 1500 for piece in cut)
    joined = pieces.join(cut[at] for at in rng.permutation(len(cut)))
    assert sorted(map(coder.encode, joined)) == sorted(map(coder.encode, parts))


@pytest.mark.parametrize("mode", MODES)
def test_a_stream_in_small_pieces_gives_a_files_digests(mode, tmp_path, clock, monkeypatch):
    monkeypatch.setattr(pieces, "MOST_BYTES", 5000)
    for name in ("parts.MOST_PACKED", "shard.MOST_PACKED", "shard._CHUNK_BYTES"):
        monkeypatch.setattr(f"sketchfit._stream.{name}", 3000)
    events = [{"event": number, **event} for number, event in enumerate(history(6000, minutes=2)[0])]
    stream = Stream(tmp_path / "out", clock, Windows(**WINDOWS[mode]), replace(SPEC, event_id_field="event"))
    for start in range(0, len(events), 2000):
        stream.step(events[max(start - 100, 0) : start + 2000], watermark=start / 100)
        stream.restart()
        assert (
            max(len(each) for state in stream.engine.states.values() for cell in state.cells.values() for each in cell)
            < 6000
        )
    stream.step(watermark=1000, wait=5)
    assert digests(stream.output) == file_digests(tmp_path, events, *FLAGS, *MODES[mode])


@pytest.mark.slow
def test_files_in_small_pieces_keep_their_pilots(tmp_path, monkeypatch):
    events, flags = history(8000, minutes=3)[0], [*FLAGS, *MODES["sliding"], "--passes=2"]
    file_digests(tmp_path, events, *flags)
    expected = snapshots(tmp_path / "reference")
    assert any(each["pilot"]["used"] for each in expected.values())
    monkeypatch.setattr(pieces, "MOST_BYTES", 5000)
    monkeypatch.setattr("pipeline.options.runners.Runner.threads", None)  # so that it builds a cluster's graph
    file_digests(tmp_path, events, *flags)
    assert snapshots(tmp_path / "reference") == expected


def test_sealed_ids_are_read_again_only_by_a_worker_that_does_not_know_them(tmp_path, clock, monkeypatch):
    monkeypatch.setattr(id_store, "_WORTH_SEALING", 10)
    stream = Stream(tmp_path, clock, Windows("1m", allowed_lateness=0), replace(SPEC, event_id_field="event"))
    events, reads, read = [row(number, 0, event=number) for number in range(2000)], [], Bag.read
    monkeypatch.setattr(Bag, "read", lambda bag: reads.append(bag._slot[1]) or read(bag))
    for start in range(0, len(events), 50):
        stream.step(events[start : start + 50] + events[:20])
    assert "sealed" not in reads
    id_store._REMEMBERED.clear()
    stream.step(events)
    assert stream.step(events, watermark=60)[0][0] == len(events)
    assert reads.count("sealed") == 8
