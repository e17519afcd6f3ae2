"""Which of a key's sliding windows serves its predictions, and how well it would have done on the next slide."""

import io
import json
import shutil

import duckdb
import pandas as pd
import pytest
from sklearn.metrics import log_loss

from pipeline.commands.evaluate.slides import slides_of, sliding_windows_of
from sketchfit import SnapshotFolder
from sketchfit.beam import SnapshotHandler
from tests.keys import keyed_rows
from tests.outputs import fitted
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import FLAGS, START, digests, run

SLIDING = "--window=4m", "--slide=1m"
TABLE = keyed_rows(0, "logistic", [60, 60], 0.5, windows=12)[0]
TABLE = TABLE[(TABLE.shop == "s0") | TABLE.window.isin([0, 1, 7, 8, 9])]  # one key pauses, and stops early
ROWS = TABLE.drop(columns="window").to_dict("records")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("sliding") / "out", ROWS, *FLAGS[:-1], *SLIDING)


def printed(capsys, *command):
    capsys.readouterr()
    assert run(*command) == 0
    return capsys.readouterr().out


def minute(moment):
    return (pd.Timestamp(moment).timestamp() - START) / 60


@pytest.mark.parametrize("flags", [[], ["--final"], ["--min_rows=10"]])
def test_every_reader_takes_the_whole_window_that_holds_a_keys_last_event(out, flags, tmp_path, capsys):
    folder, options = SnapshotFolder(out), {"final": "--final" in flags, "min_rows": 10 * ("--min_rows=10" in flags)}
    chosen = [folder.latest(key, **options) for key in ("s0", "s1")]
    assert [(minute(each.end), each.rows) for each in chosen] == [(12, 240), (10, 180)]
    assert [folder.at("2030-01-01", key, **options) for key in ("s0", "s1")] == chosen
    rows = pd.DataFrame({"shop": ["s0", "s1"], "x1": 0.5, "x2": -1.0, "ts": START + 3600})
    expected = pytest.approx([each.predict(rows)[0] for each in chosen])
    rows.to_parquet(tmp_path / "rows.parquet")
    for timed in ([], ["--by_time"]):
        scores = printed(capsys, "predict", out, "--input", tmp_path / "rows.parquet", *flags, *timed)
        assert list(pd.read_csv(io.StringIO(scores)).prediction) == expected
    sql = printed(capsys, "show", out, "--format=sql", *flags)
    assert [each for (each,) in duckdb.sql(f"SELECT {sql} FROM rows").fetchall()] == expected
    handler = SnapshotHandler(out, **options)
    results = handler.run_inference([(row["shop"], row) for row in rows.to_dict("records")], handler.load_model())
    assert [each.inference for _, each in results] == expected


def test_a_stream_serves_its_last_final_window_or_the_fullest_open_one(tmp_path, clock):
    stream = Simulation(tmp_path / "out", clock, *SLIDING, "--early=2s", "--idle_timeout=1d").send(ROWS).settle()
    folder = SnapshotFolder(stream.output)
    assert [minute(folder.latest("s0", final=final).end) for final in (True, False)] == [11, 12]


def test_show_lists_only_the_wanted_windows_and_parquet_has_their_revisions(out, tmp_path):
    assert run("show", out, "--min_rows=200", "--last=2", "--format=parquet", "--output", tmp_path / "m.parquet") == 0
    listed = pd.read_parquet(tmp_path / "m.parquet")
    assert [*zip(listed.key, map(minute, listed.end), listed.revision, strict=True)] == [("s0", 11, 1), ("s0", 12, 1)]
    assert SnapshotFolder(out).latest("s0").revision == 1


def test_each_slide_is_scored_by_the_last_model_that_had_ended_by_its_start(out, capsys):
    found, folder = json.loads(printed(capsys, "evaluate", out, "--next_slide", "--format=json")), SnapshotFolder(out)
    slides = {name: rows for name, rows in TABLE.groupby(["shop", "window"]) if name[1]}
    assert [(each["key"], minute(each["start"])) for each in found] == [*slides]
    for each, rows in zip(found, slides.values(), strict=True):
        model = folder.at(each["start"], each["key"], min_rows=1)
        assert (each["rows"], each["exact"], minute(each["model_end"])) == (60, True, minute(model.end))
        assert each["loss"] == pytest.approx(log_loss(rows.y, model.predict(rows)))
        assert "all_keys" in each


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--precise"]])
def test_a_large_slide_has_the_sketch_of_its_own_rows(flags, tmp_path, capsys):
    rows = keyed_rows(1, "logistic", [2000], 0.5, windows=6)[0].drop(columns="window").to_dict("records")
    out, fixed = (
        fitted(tmp_path / "out", rows, *FLAGS, *SLIDING, *flags),
        fitted(tmp_path / "fixed", rows, *FLAGS, "--window=1m"),
    )
    series = [each.fields for each in SnapshotFolder(out)]
    found = [sketch.digest for _, sketch, _ in slides_of(str(out), sliding_windows_of(str(out)), series) if sketch.rows]
    assert found == [*digests(fixed).values()]
    scores = json.loads(printed(capsys, "evaluate", out, "--next_slide", "--format=json"))
    assert [(each["rows"], each["exact"]) for each in scores] == [(2000, False)] * 5


def test_slides_that_cannot_be_told_are_refused(out, tmp_path, capsys):
    copy = shutil.copytree(out, tmp_path / "copy")
    shutil.rmtree(min((copy / "key=s0").iterdir()))
    assert run("evaluate", copy, "--next_slide") == 2
    assert "an earlier window is missing" in capsys.readouterr().err
    assert run("evaluate", fitted(tmp_path / "fixed", ROWS, *FLAGS, "--window=1m"), "--next_slide") == 2
    assert "a run with --slide" in capsys.readouterr().err
