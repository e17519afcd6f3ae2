import numpy as np
import pytest

from sketchfit._base.times import BEGINNING, SECOND
from sketchfit._stream.settings import StreamSettings
from transforms import Windows
from transforms.io.pubsub.feed import DeliveryWatermark
from transforms.lateness.watermark import Front, Peer, Watermark

NOW, YEAR = 1_800_000_000, 365 * 86_400
PAST = NOW - 3 * YEAR


class Scene:
    """Partitions a and b, in seconds, with a disorder of 5 and an idle timeout of 15."""

    def __init__(self, **windows):
        self.watermark, self.now = Watermark(StreamSettings(Windows("1m", **windows), ""), {}), NOW
        self.wait(0)

    def see(self, partition, *times):
        met = self.watermark.observe(partition, np.array(times) * SECOND, self.now * SECOND)
        self.wait(0)
        return (met // SECOND).tolist()

    def wait(self, seconds, behind="", peers=()):
        for step in [0] + [1] * seconds:
            self.now += step
            self.watermark.tick({name: name not in behind for name in "ab"}, self.now * SECOND, peers)

    @property
    def value(self):
        return None if self.watermark.value <= BEGINNING else self.watermark.value // SECOND


@pytest.fixture
def scene():
    scene = Scene()
    for partition in "ab":
        scene.see(partition, PAST, PAST)
    return scene


def test_it_follows_the_slowest_partition_less_the_disorder(scene):
    scene.see("a", PAST + 50, PAST + 100)
    scene.see("b", PAST + 20, PAST + 10)
    assert scene.value == PAST + 15


def test_an_event_meets_the_same_watermark_however_the_partition_is_batched():
    rng = np.random.default_rng(0)
    times = (PAST + np.cumsum(rng.integers(-50, 70, 500)) + YEAR * (rng.random(500) < 0.02)).tolist()
    one_by_one = Scene()
    assert Scene().see("a", *times) == [one_by_one.see("a", time)[0] for time in times]


@pytest.mark.parametrize("outlier", [PAST + YEAR, NOW + 50 * YEAR])
def test_one_event_in_the_far_future_moves_nothing(scene, outlier):
    assert scene.see("a", outlier, PAST + 1) == [PAST - 5] * 2
    scene.see("b", outlier)
    scene.wait(20)
    assert scene.value < PAST + 20


def test_a_first_event_in_the_far_future_moves_nothing():
    assert Scene().see("a", NOW + YEAR, PAST, PAST + 1, PAST + 2)[-1] == PAST + 1 - 5


def test_no_number_of_events_proves_a_leap_into_the_future(scene):
    assert scene.see("a", *[NOW + YEAR] * 100, PAST)[-1] == PAST - 5


def test_a_real_gap_is_believed_after_a_few_events(scene):
    for partition in "ab":
        scene.see(partition, *range(PAST + YEAR, PAST + YEAR + 6))
    assert scene.value == PAST + YEAR


def test_an_idle_partition_follows_the_busy_one():
    scene = Scene()
    for second in range(16):
        assert scene.value is None
        scene.see("a", PAST + second)
        scene.wait(1 if second < 14 else 0)
    scene.wait(1)
    assert scene.value == PAST + 15 - 5


def test_a_partition_with_a_backlog_or_no_broker_is_not_idle(scene):
    scene.see("a", PAST + 100)
    scene.wait(600, behind="b")
    assert scene.value == PAST - 5


def test_an_idle_topic_moves_with_the_wall_clock(scene):
    scene.wait(75)
    assert scene.value == pytest.approx(PAST + 60 - 5, abs=1)


def test_an_idle_cumulative_topic_stays_where_it_is():
    scene = Scene(cumulative=True)
    scene.see("a", PAST, PAST)
    scene.wait(600)
    assert scene.value == PAST - 5


def test_a_burst_after_silence_waits_for_every_partition(scene):
    scene.wait(16)
    before = scene.value
    scene.see("a", *range(PAST, PAST + 1000, 10))
    scene.wait(5)
    assert scene.value == before


def test_a_new_partition_does_not_reopen_closed_windows(scene):
    assert scene.see("c", PAST - 1000) == [PAST - 5]
    assert scene.value == PAST - 5


def test_idle_partitions_follow_the_slowest_of_other_workers(scene):
    scene.wait(20, peers=[Peer(Front((PAST + lead) * SECOND), idle=False) for lead in (500, 900)])
    assert scene.value == PAST + 500 - 5


def test_a_pubsub_watermark_waits_out_a_backlog():
    deliveries = DeliveryWatermark(BEGINNING, hold_until=0)
    for second in range(30):
        deliveries.note((NOW + second) * SECOND, (NOW - 60) * SECOND, candidate=second)
    assert deliveries.watermark == BEGINNING
    for second in range(30, 40):
        deliveries.note((NOW + second) * SECOND, (NOW + second) * SECOND, candidate=second)
    assert 30 <= deliveries.watermark <= 36
