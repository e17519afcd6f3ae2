"""--passes and --pilot, through the command. The sketches are small, so that a few thousand rows outgrow them."""

import json
import os
import shutil

import numpy as np
import pytest
import statsmodels.api as sm

from pipeline import graph
from tests.scenarios import FLAGS, MODES, START, digests, history, rejections, run, snapshots, write_events
from tests.tables import parameters_of
from transforms.io import files

pytestmark = pytest.mark.slow

EVENTS, ROWS = history(16_000, minutes=4)
SMALL_KEY = "São/Paulo"


def errors(output):
    """For each window that is not exact, how far it is from statsmodels' fit on all rows, in standard errors."""
    found = []
    for snapshot in snapshots(output).values():
        start, end = (np.datetime64(snapshot["window"][name][:-1], "s").astype(int).item() for name in ("start", "end"))
        start *= not snapshot["window"].get("cumulative")
        rows = [row for row in ROWS if row["shop"] == snapshot["key"] and start <= row["ts"] < end]
        oracle = sm.Logit([row["y"] for row in rows], [[1, row["x1"], row["x2"]] for row in rows]).fit(disp=False)
        distance = np.abs((parameters_of(snapshot) - oracle.params) / oracle.bse).max()
        assert snapshot["rows"] == len(rows) and (distance < 1e-5 or not snapshot["exact"])
        found += [distance] * (not snapshot["exact"])
    return found


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_events(tmp_path_factory.mktemp("in") / "events.jsonl", [*EVENTS, ROWS[0] | {"id": -1, "x1": "?"}])


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    events = write_events(folder / "events.jsonl", history(3000, minutes=1, seed=1)[0])
    assert run("--input", events, "--output", folder / "out", *FLAGS[:-1], "--window=1m", "--save_sketch") == 0
    return folder / "out"


@pytest.mark.parametrize("mode", MODES)
def test_more_passes_bring_every_window_near_the_fit_on_all_rows(mode, source, tmp_path, capsys):
    said = {}
    for count in (1, 3):
        assert run("--input", source, "--output", tmp_path / str(count), *FLAGS, *MODES[mode], "--passes", count) == 0
        said[count] = capsys.readouterr().out
    once, thrice = snapshots(tmp_path / "1"), snapshots(tmp_path / "3")
    assert digests(tmp_path / "1") == digests(tmp_path / "3")
    assert max(errors(tmp_path / "3")) < min(0.1, max(errors(tmp_path / "1")) / 10)
    for name, snapshot in thrice.items():
        assert snapshot == once[name] if once[name]["exact"] else snapshot["pilot"]["used"]
        assert snapshot["rejected"] == once[name]["rejected"]
    assert "--precise would help" in said[1] and "would help" not in said[3]
    assert f"{len(EVENTS) + 1:,} read, {len(EVENTS):,} sketched" in said[3] and len(rejections(tmp_path / "3")) == 1


def test_many_overlapping_windows_share_pilots(source, tmp_path):
    assert run("--input", source, "--output", tmp_path, *FLAGS, "--window=8s", "--cumulative", "--passes=2") == 0
    used = [
        each["pilot"]["digest"] for each in snapshots(tmp_path).values() if each["key"] == "north" and not each["exact"]
    ]
    assert len(used) > 24 and None not in used and 6 < len(set(used)) <= 12
    assert max(errors(tmp_path)) < 0.5


def test_duplicates_are_dropped_in_every_pass(tmp_path, capsys):
    events = [event | {"event": number} for number, event in enumerate(EVENTS[:4000])]
    source = write_events(tmp_path / "events.jsonl", events + events[:500])
    assert run("--input", source, "--output", tmp_path / "out", *FLAGS, "--event_id_field=event", "--passes=2") == 0
    assert snapshots(tmp_path / "out")["key=north/all"]["pilot"]["used"] and " 500 skipped" in capsys.readouterr().out


def test_files_that_hold_only_exact_windows_are_read_once(tmp_path, capsys):
    (folder := tmp_path / "in").mkdir()
    large = [row for row in ROWS if row["shop"] == "north" and row["ts"] < START + 60]
    write_events(folder / "large.jsonl", large)
    write_events(folder / "later.jsonl", [row for row in ROWS if row["ts"] >= START + 60][:500])
    write_events(folder / "other.jsonl", [row for row in ROWS if row["shop"] == SMALL_KEY][:500])
    assert run("--input", folder, "--output", tmp_path / "out", *FLAGS, "--window=1m", "--passes=2") == 0
    assert f" {len(large):,} read again" in capsys.readouterr().out


@pytest.mark.parametrize("disguised", [False, True])
def test_a_file_that_changes_between_passes_is_noticed(disguised, source, tmp_path, monkeypatch, capsys):
    changing = tmp_path / "events.jsonl"
    shutil.copy(source, changing)

    def read_a_changed_file(spec, survey, again):
        before = changing.stat()
        changing.write_text(source.read_text().replace('"north", "x1": 0.5', '"north", "x1": 0.6', 1))
        if disguised:
            os.utime(changing, ns=(before.st_atime_ns, before.st_mtime_ns))
        return files.read_again(spec, survey, again)

    monkeypatch.setattr(graph, "read_again", read_a_changed_file)
    assert run("--input", changing, "--output", tmp_path / "out", *FLAGS, "--passes=2") == 2
    assert f"{'key=north/all' if disguised else changing} changed between passes" in capsys.readouterr().err
    assert "key=north/all" not in snapshots(tmp_path / "out")


@pytest.mark.parametrize("mode", MODES)
def test_an_earlier_output_guides_one_pass_whatever_the_order_and_the_workers(mode, source, earlier, tmp_path):
    flags = *FLAGS, *MODES[mode], "--pilot", earlier
    assert run("--input", source, "--output", tmp_path / "out", *flags) == 0
    assert max(errors(tmp_path / "out")) < 0.7
    for each in snapshots(tmp_path / "out").values():
        assert each["exact"] or each["pilot"]["source"].startswith(f"{earlier}/key={each['key'][0]}")
    (folder := tmp_path / "in").mkdir()
    for part in range(5):
        (folder / f"{part}.jsonl").write_text("".join(source.read_text().splitlines(keepends=True)[::-1][part::5]))
    assert run("--input", folder, "--output", tmp_path / "again", *flags, "--direct_num_workers=3") == 0
    assert snapshots(tmp_path / "again") == snapshots(tmp_path / "out")


def test_a_merge_keeps_the_pilot_that_its_sketches_share(source, earlier, tmp_path):
    flags = "--input", source, *FLAGS, "--pilot", earlier, "--save_sketch"
    assert (
        run(*flags, "--output", tmp_path / "minutes", "--window=1m")
        == run(*flags, "--output", tmp_path / "all", "--window=4m")
        == 0
    )
    assert run("merge", tmp_path / "minutes", "--output", tmp_path / "merged") == 0
    merged, direct = (
        next(each for each in snapshots(tmp_path / name).values() if each["key"] == "north")
        for name in ("merged", "all")
    )
    assert merged["pilot"]["used"] and merged["coefficients"] == direct["coefficients"]


def test_one_snapshot_serves_every_key_and_its_features_go_by_name(source, earlier, tmp_path):
    (snapshot,) = (earlier / "key=north").iterdir()
    flags = *FLAGS, "--features=x2,x1", "--window=4m", "--pilot", snapshot / "model.json"
    assert run("--input", source, "--output", tmp_path, *flags) == 0
    for each in snapshots(tmp_path).values():
        assert each["pilot"]["source"] == str(snapshot)
        assert each["sketch_errors"]["coefficients"]["x1"] < each["standard_errors"]["coefficients"]["x1"] / 2


def test_a_key_that_the_pilot_lacks_says_so(earlier, tmp_path):
    source = write_events(tmp_path / "events.jsonl", [row | {"shop": "new"} for row in ROWS[:2000]])
    assert run("--input", source, "--output", tmp_path / "out", *FLAGS, "--pilot", earlier) == 0
    assert snapshots(tmp_path / "out")["key=new/all"]["pilot"]["reason"] == f"{earlier} has no model for this key"


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--features=x1,id"], "has other features than this run: it lacks 'id', and it also has 'x2'"),
        (["--loss=l1"], "was made for logistic loss, and this run is for gamma, l1, poisson, quantile, squared and"),
        (["--key_field="], "has a model for each key"),
        (["--pilot=nowhere"], "nowhere holds no snapshots"),
        (["--pilot=auto"], "for files, use --precise"),
        (["--estimator=paper"], "do nothing for --estimator paper"),
        (["--passes=0"], "--passes must be from 1"),
        (["--input=kafka://127.0.0.1:1/t", "--window=1m", "--passes=2"], "use --precise"),
    ],
)
def test_a_wrong_pilot_is_refused_before_anything_is_written(flags, complaint, source, earlier, tmp_path, capsys):
    assert run("--input", source, "--output", tmp_path / "out", *FLAGS, "--pilot", earlier, *flags) == 2
    assert complaint in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_run_can_be_repeated_with_more_passes_but_is_no_pilot_without_its_sketches(source, tmp_path, capsys):
    flags = "--input", source, "--output", tmp_path, *FLAGS
    assert run(*flags) == run(*flags, "--passes=2") == 0
    assert json.loads((tmp_path / "run.json").read_text())["settings"]["passes"] == 2
    assert run(*flags, "--pilot", tmp_path) == 2 and "--save_sketch" in capsys.readouterr().err
