"""Where a window's state lies, in a shard or under a key of its own, changes none of its snapshots."""

import random

import numpy as np
import pytest

from sketchfit._base.times import SECOND
from sketchfit._input.records import decode_records
from sketchfit._sketch.loose import pack
from sketchfit._sketch.window_sum import Counts, Part
from sketchfit._stream.cumulative import CumulativeTable
from sketchfit._stream.parts import sum_of
from sketchfit._stream.settings import StreamSettings
from sketchfit._stream.shard import Chunk, PagedParts, PageIndex, Shard, ShardHead
from sketchfit._stream.table import OVERTAKEN, Transfer
from sketchfit._stream.windows import FREED, WindowTable
from tests.releases.side_by_side import MODES, differences, life_of
from tests.scenarios import START, snapshots
from tests.transforms.streaming.stepping import SPEC, Stream, row
from transforms import Windows, shape_for

SHAPE = shape_for(SPEC)
ALONE = [("transforms.streaming.split.SplitPanes.LEAST_SHARED", 1), ("sketchfit._stream.shard.MOST_PACKED", 0)]
MIXED = [
    ("transforms.streaming.split.SplitPanes.LEAST_SHARED", 60),
    ("sketchfit._stream.shard.MOST_PACKED", 3000),
    ("sketchfit._stream.shard._PAGE_BYTES", 500),
    ("sketchfit._stream.shard._SHARD_BYTES", 4000),
    ("sketchfit._stream.shard._TINY", 1000),
]


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(11, 11 + len(MODES)))]
)
def test_windows_that_stay_in_shards_move_out_or_never_enter_end_alike(seed):
    expected = life_of(seed, ALONE)
    assert expected["snapshots"]
    assert [[*differences(life_of(seed, limits), expected)] for limits in ((), MIXED)] == [[], []]


class Log(list):
    add, reads = list.append, 0

    def read(self):
        self.reads += 1
        return self[:]


def part_of(first, count, minute):
    rows = decode_records([row(first + at, 60 * minute) for at in range(count)], SPEC).batch.rows
    return Part(pack(rows, SHAPE), Counts(count, count), (START + 60 * minute) * SECOND)


@pytest.mark.parametrize("seed", range(5))
def test_pages_hold_what_a_dictionary_would(seed, monkeypatch):
    monkeypatch.setattr("sketchfit._stream.shard._PAGE_BYTES", 2000)
    rng, logs, index, twin = random.Random(seed), [Log() for _ in range(4)], PageIndex(), {}
    for _ in range(60):
        store = PagedParts(logs, index)
        for _ in range(rng.randint(1, 8)):
            key, parts = ("a", rng.randrange(25)), [Part(rng.randbytes(40)) for _ in range(rng.randint(0, 2))]
            if rng.random() < 0.3:
                store.replace(key, parts)
                twin[key] = parts
            for part in [Part(rng.randbytes(400))] * (rng.random() < 0.6):
                store.add(key, part)
                twin[key] = [*twin.get(key, ()), part]
            if rng.random() < 0.3:
                assert (list(store.read(key)), key in store) == (twin.get(key, []), bool(twin.get(key)))
        store.save()
        assert store.nbytes == sum(part.nbytes for log in logs for chunk in log for _, part in chunk)
    assert {key: list(PagedParts(logs, index).read(key)) for key in twin} == twin


def test_a_late_delete_reads_one_page_and_an_event_in_time_reads_none(tmp_path, clock):
    settings, head, pile, pages = (
        StreamSettings(Windows("1m"), str(tmp_path)),
        ShardHead(),
        Log(),
        [Log() for _ in range(16)],
    )

    def call(act):
        act(shard := Shard(WindowTable, SHAPE, settings, head, pile, pages))
        shard.save()
        return shard.table.outputs

    for first in (0, 500):
        call(
            lambda shard, at=first: shard.add(Chunk(((str(n), START * SECOND), part_of(at, 500, 0)) for n in range(50)))
        )
    assert not pile.reads
    assert len(call(lambda shard: shard.advance((START + 60) * SECOND))) == 50
    assert sum(map(bool, pages)) > 5 and not any(page.reads for page in pages)
    call(lambda shard: shard.add(Chunk([(("7", START * SECOND), part_of(-1, 1, 0))])))
    (amended,) = call(lambda shard: shard.tick(clock.micros + 5 * SECOND))
    assert (amended.key, amended.sketch.rows, sum(page.reads for page in pages)) == ("7", 1001, 1)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("kind", [WindowTable, CumulativeTable])
def test_parts_that_overtake_a_transfer_still_count_once(kind, seed, tmp_path, clock):
    rng, is_cumulative = np.random.default_rng(seed), kind is CumulativeTable
    settings = StreamSettings(Windows("1m", cumulative=is_cumulative), str(tmp_path))
    parts = [part_of(10 * at, 3, int(rng.integers(4)) * is_cumulative) for at in range(6)]
    key, end, shards = ("a", 0 if is_cumulative else START * SECOND), (START + 60) * SECOND, []
    for some in (parts[:3], parts[3:5]):
        shards.append(shard := Shard(kind, SHAPE, settings, ShardHead(), Log(), [Log()]))
        shard.add(Chunk((key, part) for part in some))
        shard.advance(end if rng.random() < 0.5 and not is_cumulative else 0)
    shards[0]._move_out(key)
    ((_, transfer),), table = shards[0].moved_out, shards[1].table
    assert isinstance(transfer, Transfer)
    table.receive(key, transfer)
    table.add(key, parts[5])
    if is_cumulative:
        sent = shards[0].table.outputs + table.outputs
        for start in {part.pane_start for part in parts}:
            total = sum_of([part for (_, window), part in sent if window == start], SHAPE)
            assert total == sum_of([part for part in parts if part.pane_start <= start], SHAPE)
    else:
        shards[1].advance(end)
        shards[1].tick(clock.micros + 5 * SECOND)
        assert table.outputs[-1].sketch == sum_of(parts, SHAPE) and table.outputs[-1].marks["final"]


def test_a_part_that_overtakes_the_transfer_of_an_expired_window_is_set_aside(tmp_path, clock):
    shard = Shard(WindowTable, SHAPE, StreamSettings(Windows("1m"), str(tmp_path)), ShardHead(), Log(), [Log()])
    shard.add(Chunk([(key := ("a", START * SECOND), part := part_of(0, 3, 0))]))
    shard.table.receive(key, Transfer([FREED], [], []))
    shard.tick(clock.micros + 100 * SECOND)
    assert (shard.table.side_outputs, shard.table.outputs) == ([(OVERTAKEN, (key, part))], [])


def test_a_busy_pane_is_not_taken_for_idle_by_the_shard_that_had_its_first_rows(tmp_path, clock):
    stream = Stream(tmp_path, clock, Windows("1h"), fanout=1)
    stream.step([row(-1, 0)])
    for turn in range(4):
        stream.step([row(1000 * turn + at, 1) for at in range(1000 if turn < 2 else 5)], wait=10)
        assert not snapshots(tmp_path)
    assert stream.step(wait=15) == [(2011, 1, False)]


def test_a_shards_clock_timer_holds_no_watermark():
    """The canary for the one private name of Beam's that a shard sets."""
    from apache_beam.runners.worker.bundle_processor import OutputTimer

    assert "_input_timestamp" in OutputTimer.set.__code__.co_names
