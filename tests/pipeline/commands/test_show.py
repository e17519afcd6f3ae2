import csv
import io
import json

import pytest

from sketchfit import SnapshotFolder
from tests.outputs import HOSTILE, put
from tests.scenarios import run, snapshots


@pytest.fixture
def show(tmp_path, capsys):
    def show(*flags):
        assert run("show", tmp_path, *flags) == 0
        return capsys.readouterr().out

    return show


def test_the_table_has_only_columns_that_say_something(tmp_path, show):
    put(tmp_path, None, {"x": -1.5}, error=0.25, exact=True, warnings=[])
    assert show().splitlines() == ["rows  exact  intercept     x", " 200    yes          0  -1.5"]
    assert "-1.5 (0.25, 0.25)" in show("--errors")


def test_a_window_without_a_model_shows_why(tmp_path, show):
    put(tmp_path, 0, None, warnings=[{"code": "orphan_events", "message": ""}])
    put(tmp_path, 1, {"x": 2.0})
    assert show().splitlines()[1].split()[2:] == ["single_class", "200", "yes", "-", "-", "orphan_events"]


def test_json_is_whole_and_can_be_narrowed(tmp_path, show):
    for key in "ab":
        for minute in range(3):
            put(tmp_path, minute, {"x": 1 / 3}, key)
    stored = list(snapshots(tmp_path).values())
    assert json.loads(show("--format=json")) == stored
    assert json.loads(show("--format=json", "--last=1")) == [stored[2], stored[5]]
    assert json.loads(show("--format=json", "--key=b", "--last=9")) == stored[3:]


def test_names_stay_text(tmp_path, show):
    for key in [*HOSTILE, "-7", "@SUM(A1)", "a\rb"]:
        put(tmp_path, 0, {"-x+1": -1 / 3, HOSTILE[4]: 1.0}, key)
    rows = list(csv.DictReader(io.StringIO(show("--format=csv"), newline="")))
    assert {row["key"] for row in rows} == {"'=1+1", *HOSTILE[1:], "-7", "'@SUM(A1)", "a\rb"}
    assert {float(row["'-x+1"]) for row in rows} == {-1 / 3}
    lines = show().splitlines()
    assert len(lines) == 1 + len(rows)
    assert all(line.isprintable() for line in lines)


def test_nothing_to_show_is_an_error(tmp_path, capsys):
    assert run("show", tmp_path) == 2
    assert "holds no snapshots" in capsys.readouterr().err
    put(tmp_path, 0, {"x": 1.0}, "north")
    assert run("show", tmp_path, "--key=North") == 2
    assert "its keys include 'north'" in capsys.readouterr().err


def test_amendments_and_rejected_events_get_columns_of_their_own(tmp_path, capsys):
    put(tmp_path, 0, {"rejected": 1.0}, amended=True, rejected={"late": 1200, "missing_value": 3})
    put(tmp_path, 1, {"rejected": 2.0})
    assert run("show", tmp_path, "--format=csv") == 0
    lines = list(csv.reader(capsys.readouterr().out.splitlines()))
    assert [line[-3:] for line in lines] == [
        ["rejected", "amended", "snapshot.rejected"],
        ["1.0", "true", "1,200 late, 3 missing_value"],
        ["2.0", "false", ""],
    ]


def test_sequential_prints_the_summary_with_such_intervals(tmp_path, show):
    put(tmp_path, 0, {"x": 2.0})
    low, high = SnapshotFolder(tmp_path).latest().conf_int(sequential=True)["x"]
    (line,) = [each for each in show("--sequential").splitlines() if each.startswith("x ")]
    assert line.split()[-2:] == [f"{low:.5g}", f"{high:.5g}"]
    assert show("--sequential", "--format=summary") == show("--sequential") != show("--format=summary")
    assert run("show", tmp_path, "--sequential", "--format=csv") == 2
