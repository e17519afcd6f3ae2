import json
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sketchfit
from pipeline.commands import report
from sketchfit import InputError, SnapshotFolder
from sketchfit._base import storage
from sketchfit._base.storage import Folder
from sketchfit._base.windows import Windows
from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots import watch
from sketchfit._snapshots.document import snapshot_document
from sketchfit._snapshots.store import SnapshotStore
from tests.outputs import HOSTILE, put
from tests.scenarios import ROOT, run


@pytest.fixture
def folder(tmp_path):
    """Minutes 10:00 to 10:04. The third has no model, and the last is not final."""
    for minute, coefficients in enumerate([{"x": 0.0}, {"x": 1.0}, None, {"x": 3.0}]):
        put(tmp_path, minute, coefficients, final=minute < 3)
    return SnapshotFolder(tmp_path)


def test_the_latest_is_the_last_with_a_model(folder):
    assert [each.status for each in folder] == ["ok", "ok", "single_class", "ok"]
    assert folder.latest().coefficients == {"x": 3}
    assert folder.latest(final=True).coefficients == {"x": 1}
    assert folder.latest().end == datetime(2024, 5, 1, 10, 4, tzinfo=UTC)


@pytest.mark.parametrize(
    ("moment", "x"),
    [
        ("2024-05-01T10:01:00Z", 0),
        ("2024-05-01T10:01:59.999", 0),
        (datetime(2024, 5, 1, 12, 2, tzinfo=timezone(timedelta(hours=2))), 1),
        (pd.Timestamp("2024-05-01 10:03:30"), 1),
        (np.datetime64("2024-05-01T10:04"), 3),
        (date(2025, 1, 1), 3),
    ],
)
def test_the_model_in_force_has_closed(folder, moment, x):
    assert folder.at(moment).coefficients == {"x": x}


def test_what_is_not_there_is_named(folder, tmp_path):
    with pytest.raises(InputError, match="no model that closed by 2024-05-01 10:00:59"):
        folder.at("2024-05-01T10:00:59Z")
    with pytest.raises(InputError, match="is not a time"):
        folder.at("noon")
    with pytest.raises(InputError, match="no model for the key 'a'"):
        folder.latest("a")
    with pytest.raises(InputError, match="there is no folder"):
        SnapshotFolder(tmp_path / "typo").snapshots()


def test_windows_of_fractions_of_a_second_keep_their_order(tmp_path):
    bounds = ["2024-05-01T10:00:00Z", "2024-05-01T10:00:00.500Z", "2024-05-01T10:00:01Z", "2024-05-01T10:00:01.500Z"]
    for place in range(3):
        put(tmp_path, 0, {"x": float(place)}, window={"start": bounds[place], "end": bounds[place + 1]})
    assert SnapshotFolder(tmp_path).latest().coefficients == {"x": 2}
    assert SnapshotFolder(tmp_path).at(bounds[2]).coefficients == {"x": 1}


def test_keys_of_any_text_stay_apart(tmp_path):
    keys = [*HOSTILE, "a", "A", "a_b", "17"]
    for number, key in enumerate(keys):
        put(tmp_path, None if number % 2 else 0, {"x": float(number)}, key)
    folder = SnapshotFolder(tmp_path)
    assert folder.keys() == sorted(keys)
    assert [folder.latest(key).coefficients["x"] for key in keys] == list(range(len(keys)))
    assert folder.latest(17).key == "17"
    with pytest.raises(InputError, match="a model for each key"):
        folder.latest()


def test_a_run_inside_the_folder_is_not_part_of_it(folder, tmp_path):
    put(tmp_path / "daily", 9, {"x": 9.0})
    assert len(folder.snapshots()) == 4


def test_following_gives_each_new_snapshot_and_revision_once(tmp_path):
    out = tmp_path / "not yet"
    news = SnapshotFolder(out).follow(poll=0, timeout=0)
    put(out, 0, {"x": 1.0})
    assert next(news).coefficients == {"x": 1}
    later = SnapshotFolder(out).follow(existing=False, poll=0, timeout=0)
    put(out, 1, {"x": 2.0})
    assert [each.coefficients["x"] for each in later] == [2]
    put(out, 0, {"x": 3.0})
    assert [(each.coefficients["x"], each.fields["revision"]) for each in news] == [(3, 2), (2, 1)]


def test_a_frame_has_a_row_for_each_snapshot(folder):
    frame = sketchfit.to_frame(folder, errors=True)
    np.testing.assert_array_equal(frame["x"], [0, 1, np.nan, 3])
    np.testing.assert_array_equal(frame["sketch_errors.x"], [0.1, 0.1, np.nan, 0.1])
    assert frame["end"].iloc[0] == pd.Timestamp("2024-05-01T10:01Z")
    assert sketchfit.to_frame([]).empty


def test_a_feature_may_have_the_name_of_a_column(tmp_path):
    put(tmp_path, None, {"rows": 5.0, "intercept": 6.0, "coefficients.rows": 7.0})
    (row,) = sketchfit.to_frame(SnapshotFolder(tmp_path)).to_dict("records")
    assert (row["rows"], row["intercept"]) == (200, 0)
    assert [row[f"coefficients.{name}"] for name in ("rows", "intercept", "coefficients.rows")] == [5, 6, 7]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "is not a snapshot"),
        ("[1]", "is not a snapshot"),
        ('{"format_version": 1}', "it lacks coefficients"),
        (json.dumps({"format_version": 4}), "has format 4, and this sketchfit reads up to 3: upgrade"),
    ],
)
def test_a_foreign_file_is_refused_by_name(tmp_path, text, complaint):
    (tmp_path / "model.json").write_text(text)
    with pytest.raises(InputError, match=f"model.json.* {complaint}"):
        sketchfit.load(tmp_path)


def test_neither_the_package_nor_its_commands_import_beam(folder, tmp_path):
    script = f"""
import sys, sketchfit
model = sketchfit.SnapshotFolder({folder.path!r}).latest()
assert "numba" not in sys.modules
model.predict({{"x": 1}})
sketch = sketchfit.Sketch(["x"])
sketch.insert({{"id": 1, "x": 1, "y": 1}})
sketch.save({str(tmp_path / "s.avro")!r})
sketchfit.Sketch.load({str(tmp_path / "s.avro")!r}).fit()
from pipeline.commands import merge, predict, report, show
assert "apache_beam" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_readers_of_a_long_history_read_only_what_is_new_or_shown(tmp_path, monkeypatch, capsys):
    sketch, store, read = Sketch(Shape(["x"])), SnapshotStore(str(tmp_path)), []
    model = fit_sketch(sketch, FitOptions())

    def write(key, hour, changes=1):
        window = Windows("1h").starting_at(hour * 3600 * 10**6)
        store.write(snapshot_document(model, sketch.shape, key, window, changes=changes))

    for hour in range(40):
        write("a", hour), write("b", hour)
    monkeypatch.setattr(watch, "_REST_PER_LISTING", 10**9)
    news = SnapshotFolder(tmp_path).follow("a", existing=False, poll=0)
    write("b", 3, changes=2), write("a", 5, changes=2)
    monkeypatch.setattr(Folder, "stamps", None)
    monkeypatch.setattr(storage, "read_file", lambda path: read.append(path) or Path(path).read_bytes())
    assert next(news).start.hour == 5 and sum(path.endswith("model.json") for path in read) == 1

    read.clear()
    monkeypatch.setattr(report, "_MOST", 6)
    monkeypatch.setattr(report, "_LEAST_OF_A_KEY", 3)
    assert run("show", tmp_path, "--last=1") == run("report", tmp_path, "--last=3") == 0
    assert sum(path.endswith("model.json") for path in read) == 2 + 2 * 4
    assert "last 3 windows" in capsys.readouterr().out
