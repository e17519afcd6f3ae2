"""A stream's files of rejections, and its warnings."""

import logging

import pytest

from sketchfit._base.storage import Folder
from sketchfit._base.times import SECOND
from sketchfit._events.batch import Rejection
from tests.scenarios import rejections
from transforms.rejections import files as rejected_files
from transforms.rejections.events import REJECTIONS, RejectedEvents


def trickle(output, clock, offsets):
    """A bad event every second, and a checkpoint after every other."""
    rejected = RejectedEvents(str(output))
    for offset in offsets:
        clock.micros += SECOND
        rejected.write([Rejection("t/0", {"offset": offset}, "bad_json", "it is junk", "x" * 100)], offset)
        if offset % 2:
            rejected.of("t/0").roll(offset + 1)


def offsets_in(output):
    return [each["position"]["offset"] for each in rejections(output)]


def test_files_roll_by_age_and_by_size(tmp_path, clock, monkeypatch):
    monkeypatch.setattr(rejected_files, "LONGEST", 20 * SECOND)
    trickle(tmp_path / "age", clock, range(60))
    monkeypatch.setattr(rejected_files, "MOST_BYTES", 2000)
    trickle(tmp_path / "size", clock, range(60))
    assert offsets_in(tmp_path / "age") == offsets_in(tmp_path / "size") == list(range(60))
    assert len(list(tmp_path.glob("age/rejected/*"))) == 3
    *full, _ = (path.stat().st_size for path in sorted(tmp_path.glob("size/rejected/*")))
    assert full and all(1700 < size <= 2000 for size in full)


def test_a_crash_while_files_are_joined_and_an_older_savepoint_double_nothing(tmp_path, clock, monkeypatch):
    trickle(tmp_path, clock, range(10))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Folder, "delete", lambda *_, **__: 1 / 0)
        trickle(tmp_path, clock, range(10, 12))
    assert len(offsets_in(tmp_path)) == 14
    for offset in (12, 11, 4):
        RejectedEvents(str(tmp_path)).of("t/0").rewind(offset)
        assert offsets_in(tmp_path) == list(range(offset))


def test_a_warning_is_repeated_each_minute_with_its_count(tmp_path, clock, caplog, monkeypatch):
    monkeypatch.setattr(REJECTIONS, "disabled", False)
    with caplog.at_level(logging.WARNING, REJECTIONS.name):
        trickle(tmp_path, clock, range(130))
    counts = [record.getMessage().partition(". Rejected ")[2].partition(" as ")[0] for record in caplog.records]
    assert counts == ["1", "60 more", "60 more"]
