"""A stream that resumes with other options."""

import pytest

from sketchfit import InputError
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import FLAGS, START, digests, file_digests, history, rejections, snapshots

EVENTS = [{"event": number, **row} for number, row in enumerate(history(1500, minutes=10)[1])]
HALF = sum(event["ts"] < START + 330 for event in EVENTS)


def stopped_half_way(folder, clock, *flags):
    stream = Simulation(folder / "out", clock, *flags).send(EVENTS[:HALF])
    stream.step()
    stream.step()
    stream.checkpoint()
    return stream


def test_the_fit_may_change_and_each_snapshot_tells_its_own(tmp_path, clock):
    stream = stopped_half_way(tmp_path, clock, "--window=1m", "--loss=l1")
    stream.start(*(flags := ["--window=1m", "--loss=quantile", "--quantile=0.9", "--l2=0.1"]))
    stream.send(EVENTS[HALF:]).settle(90)
    assert digests(stream.output) == file_digests(tmp_path, EVENTS, *FLAGS, *flags)
    ours, theirs = (list(snapshots(tmp_path / name).values()) for name in ("out", "reference"))
    assert (ours[0]["loss"], ours[-1]["coefficients"]) == ("l1", theirs[-1]["coefficients"])


@pytest.mark.parametrize("cumulative", [[], ["--cumulative"]])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (["--allowed_lateness=0s"], ["--allowed_lateness=1h"]),
        (["--allowed_lateness=0s"], ["--allowed_lateness=0s", "--disorder=10m"]),
        (["--allowed_lateness=2m"], ["--allowed_lateness=0s"]),
        (["--allowed_lateness=2m"], []),
        ([], ["--allowed_lateness=1h"]),
    ],
)
def test_lateness_may_change_and_no_freed_window_begins_again(before, after, cumulative, tmp_path, clock):
    flags = ["--window=1m", "--event_id_field=event", *cumulative]
    stream = stopped_half_way(tmp_path, clock, *flags, *before)
    stream.start(*flags, *after)
    late = [EVENTS[0] | {"id": -number, "event": -number} for number in range(1, 300)]  # more than the window has
    closers = [EVENTS[0] | {"id": -n, "event": -n, "ts": START + 9000, "shop": "z"} for n in range(300, 320)]
    stream.send(late + EVENTS[HALF:] + closers).settle()
    ours = {name: each for name, each in snapshots(stream.output).items() if each["key"] != "z"}
    assert all(each["final"] for each in ours.values())
    assert not list(stream.output.glob("rejected/*.avro"))
    if cumulative and not after:  # they enter the oldest open window
        assert sum({each["key"]: each["rows"] for each in ours.values()}.values()) == len(EVENTS) + len(late)
    else:
        assert {name: digests(stream.output)[name] for name in ours} == file_digests(tmp_path, EVENTS, *FLAGS, *flags)
        assert [each["code"] for each in rejections(stream.output)] == ["late"] * len(late)


def test_what_the_sketches_depend_on_is_refused_with_a_way_that_loses_nothing(tmp_path, clock):
    stream = stopped_half_way(tmp_path, clock, "--window=1m")
    for flags in (["--window=2m"], ["--window=1m", "--loss=l1"]):
        with pytest.raises(InputError, match="another --output and the same topic") as refused:
            stream.start(*flags)
        assert "--overwrite" not in str(refused.value)
