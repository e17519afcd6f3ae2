"""`--shrink_keys` through every door, and the readers' use of the model of all keys."""

import io
import json

import apache_beam as beam
import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from apache_beam.testing.util import assert_that
from sklearn.metrics import log_loss

from sketchfit import InputError, ModelWarning, SnapshotFolder
from sketchfit.beam import DecodeEvents, EventSpec, FitModels, SketchWindows, SnapshotHandler, Windows
from tests.keys import keyed_rows
from tests.outputs import fitted
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import FLAGS, MODES, START, run, snapshots, write_events

SHRINK = "--shrink_keys"
TABLE = keyed_rows(0, "logistic", [2, 5, 12, 40] * 8 + [300], 0.6, windows=4)[0]
ROWS = TABLE.drop(columns="window").to_dict("records")
CLOSERS = [{"id": -number, "ts": START + 500, "shop": "closer", "x1": 0, "x2": 0, "y": 0} for number in range(1, 21)]
FIRST = "20240501T100000Z_20240501T100100Z"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("shrunk") / "out", ROWS, *FLAGS, "--window=1m", SHRINK)


def models(output):
    fields = "intercept", "coefficients", "standard_errors", "sketch_errors", "shrinkage", "prior", "rows"
    return {
        name: {field: each.get(field) for field in fields} for name, each in snapshots(output).items() if each["final"]
    }


def printed(capsys, *command):
    capsys.readouterr()
    assert run(*command) == 0
    return capsys.readouterr()


def test_each_window_has_the_model_of_all_its_rows_in_a_format_that_earlier_releases_refuse(tmp_path):
    out = fitted(tmp_path / "out", ROWS, *FLAGS[:-1], "--window=1m", SHRINK)
    stored, first = snapshots(out), TABLE[TABLE.window == 0]
    expected = sm.Logit(first.y, sm.add_constant(first[["x1", "x2"]])).fit(disp=0).params
    assert [stored[FIRST]["intercept"], *stored[FIRST]["coefficients"].values()] == pytest.approx([*expected], abs=1e-6)
    assert (stored[FIRST]["key"], stored[FIRST]["format_version"], stored[FIRST]["prior"]["keys"]) == (None, 3, 33)
    assert {each["status"] for each in stored.values()} == {"ok"}
    assert all(("shrinkage" in each) == (each["key"] is not None) for each in stored.values())


@pytest.mark.parametrize("mode", [pytest.param(mode, marks=[pytest.mark.slow] * (mode != "fixed")) for mode in MODES])
def test_a_stream_that_is_restarted_gives_the_models_of_files(mode, tmp_path, clock):
    files = fitted(tmp_path / "files", ROWS, *FLAGS, *MODES[mode], SHRINK)
    stream = Simulation(tmp_path / "out", clock, *MODES[mode], SHRINK, "--idle_timeout=1d")
    stream.send(ROWS[:1700]).settle().start().send(ROWS[1700:] + CLOSERS).settle()
    assert models(stream.output) == models(files)


def test_a_late_delete_amends_its_own_key_and_all_keys_and_leaves_the_others(tmp_path, clock):
    stream = Simulation(tmp_path / "out", clock, "--window=1m", SHRINK, "--idle_timeout=1d")
    before = models(stream.send(ROWS + CLOSERS).settle().output)
    gone = [row for row in ROWS if row["shop"] == "s3" and row["ts"] < START + 60][:20]
    after = models(stream.send({"op": "delete", **row} for row in gone).settle(60).output)
    assert {name for name in after if after[name] != before[name]} == {FIRST, own := f"key=s3/{FIRST}"}
    assert (after[own]["rows"], after[FIRST]["rows"]) == (20, before[FIRST]["rows"] - 20)
    assert after[own]["shrinkage"]["share"] > before[own]["shrinkage"]["share"]
    assert after[FIRST]["prior"] == before[FIRST]["prior"]


def test_an_open_window_borrows_the_prior_of_the_one_before(tmp_path, clock):
    stream = Simulation(tmp_path / "out", clock, "--window=1m", "--early=2s", SHRINK, "--idle_timeout=1d")
    newcomers = [row | {"shop": "new", "id": -at} for at, row in enumerate(ROWS[-4:], 1)]
    stream.send([row for row in ROWS if row["ts"] < START + 180] + newcomers).settle()
    model = SnapshotFolder(stream.output).latest("new")
    assert (model.key, model.final, model.rows) == ("new", False, 4)
    assert model.fields["shrinkage"]["window"]["start"] == "2024-05-01T10:02:00Z"


def test_merge_shrinks_a_plain_runs_sketches_as_the_run_would_have(out, tmp_path):
    plain = fitted(tmp_path / "plain", ROWS, *FLAGS, "--window=1m")
    assert run("merge", plain, "--each", SHRINK, "--output", tmp_path / "merged") == 0
    assert models(tmp_path / "merged") == models(out)
    assert run("merge", out, "--each", "--no-shrink_keys", "--output", tmp_path / "undone") == 0
    assert models(tmp_path / "undone") == models(plain)


@pytest.mark.slow
def test_the_transforms_give_the_commands_models(tmp_path):
    expected = snapshots(fitted(tmp_path / "out", ROWS, *FLAGS[:-1], "--window=1m", SHRINK))
    expected = {(each["key"], each["window"]["end"]): each["coefficients"] for each in expected.values()}
    spec = EventSpec(features=["x1", "x2"], label="y", time_field="ts", time_unit="s", key_field="shop")

    def check(found):
        assert {(each.key, each.fields["window"]["end"]): each.coefficients for each in found} == expected

    with beam.Pipeline("FnApiRunner") as pipeline:
        sketches = pipeline | beam.Create(ROWS) | DecodeEvents(spec) | SketchWindows(spec, Windows("1m"))
        assert_that(sketches | FitModels({"shrink_keys": True}), check)


@pytest.mark.slow
def test_another_pass_keeps_the_small_keys_and_makes_the_large_one_more_precise(tmp_path):
    rows = keyed_rows(1, "logistic", [40] * 32 + [5000], 0.6)[0].drop(columns="window").to_dict("records")
    before, after = (
        models(fitted(tmp_path / name, rows, *FLAGS, "--window=1m", SHRINK, f"--{name}"))
        for name in ("no-precise", "precise")
    )
    large, small = f"key=s32/{FIRST}", f"key=s3/{FIRST}"
    assert after.keys() == before.keys()
    assert after[large]["sketch_errors"]["intercept"] < before[large]["sketch_errors"]["intercept"]
    assert after[small]["coefficients"] == pytest.approx(before[small]["coefficients"], abs=0.05)


@pytest.mark.slow
def test_a_replay_fits_the_mended_rows_key_with_the_stored_prior(tmp_path):
    rows = [row | {"x1": "", "x": row["x1"]} if row["shop"] == "s1" and row["ts"] < START + 60 else row for row in ROWS]
    before = models(out := fitted(tmp_path / "out", rows, *FLAGS, "--window=1m", SHRINK))
    assert run("replay", out, "--features=x,x2") == 0
    after = models(out)
    assert (after[own := f"key=s1/{FIRST}"]["rows"], after[FIRST]["rows"]) == (5, before[FIRST]["rows"] + 5)
    assert after[own]["shrinkage"]["keys"] == after[FIRST]["prior"]["keys"] == 32


def test_trials_are_shrunk_as_their_single_rows_are(tmp_path):
    single = TABLE[TABLE.window == 0].assign(x1=np.sign(TABLE.x1), x2=np.sign(TABLE.x2))
    counted = single.groupby(["shop", "x1", "x2"]).y.agg(y="sum", n="size").reset_index().reset_index(names="id")
    flags = ["--label=y", "--features=x1,x2", "--key_field=shop", SHRINK]
    expected = snapshots(fitted(tmp_path / "single", single.to_dict("records"), *flags))
    found = snapshots(fitted(tmp_path / "counted", counted.to_dict("records"), *flags, "--trials_field=n"))
    for name, each in expected.items():
        assert found[name]["coefficients"] == pytest.approx(each["coefficients"], abs=0.1)


def test_every_reader_gives_a_new_key_the_model_of_all_keys_and_says_so(out, tmp_path, capsys):
    rows = pd.DataFrame({"shop": ["s3", "new", None], "x1": 0.5, "x2": -1.0})
    folder, records = SnapshotFolder(out), rows.to_dict("records")
    with pytest.warns(ModelWarning, match="no model for the key 'new', so the model of all keys is used"):
        assert folder.latest("new") == folder.latest()
    expected = [folder.latest(key).predict(records[0]) for key in ("s3", None, None)]
    assert expected[0] != expected[1]

    rows.to_parquet(tmp_path / "rows.parquet")
    said = printed(capsys, "predict", out, "--input", tmp_path / "rows.parquet")
    scores = pd.read_csv(io.StringIO(said.out))
    assert (list(scores.prediction), list(scores.all_keys)) == (pytest.approx(expected), [False, True, True])
    assert "The model of all keys scored 2," in said.err

    said = printed(capsys, "show", out, "--format=sql")
    assert [each for (each,) in duckdb.sql(f"SELECT {said.out} FROM rows").fetchall()] == pytest.approx(expected)
    assert "gets the model of all keys" in said.err
    assert printed(capsys, "show", out, "--format=sql", "--key=new").out == folder.latest().to_sql() + "\n"

    handler = SnapshotHandler(out)
    results = [each for _, each in handler.run_inference([(row["shop"], row) for row in records], handler.load_model())]
    assert [each.inference for each in results] == pytest.approx(expected)
    assert [each.model_id.startswith("key=") for each in results] == [True, False, False]


def test_without_the_option_a_record_without_a_key_gets_nan_if_that_is_asked(tmp_path):
    out, row = fitted(tmp_path / "out", ROWS, *FLAGS), {"x1": 0, "x2": 0}
    handler = SnapshotHandler(out, invalid="nan")
    results = handler.run_inference([(None, row), ("s32", row)], handler.load_model())
    assert [np.isnan(each.inference) for _, each in results] == [True, False]
    with pytest.raises(InputError, match="a model for each key"):
        handler.run_inference([row], handler.load_model())


@pytest.mark.parametrize("flags", [[], [SHRINK]])
def test_evaluate_scores_the_model_of_all_keys_beside_the_keys(flags, tmp_path, capsys):
    out = fitted(tmp_path / "out", ROWS, *FLAGS[:-1], "--window=1m", *flags)
    assert (SHRINK in capsys.readouterr().out) == (not flags)
    said = printed(capsys, "evaluate", out, "--format=json")
    (found,) = (each for each in json.loads(said.out) if each["key"] == "s3" and each["start"].endswith("01:00Z"))
    first, scored = TABLE[TABLE.window == 0], TABLE[(TABLE.window == 1) & (TABLE.shop == "s3")]
    pooled = sm.Logit(first.y, sm.add_constant(first[["x1", "x2"]])).fit(disp=0)
    assert found["all_keys"]["loss"] == pytest.approx(
        log_loss(scored.y, pooled.predict(sm.add_constant(scored[["x1", "x2"]])))
    )
    assert ("The keys help." if flags else "worse: pass --shrink_keys") in said.err


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--loss=l1"], "--loss l1"),
        (["--l2=0.1"], "--l2"),
        (["--robust_errors"], "--robust_errors"),
        (["--cluster_field=x1"], "--cluster_field"),
        (["--key_field="], "--key_field"),
    ],
)
def test_what_cannot_go_with_it_is_refused_by_name(flags, named, tmp_path, capsys):
    source = write_events(tmp_path / "in.jsonl", ROWS[:50])
    assert run("--input", source, "--output", tmp_path / "out", *FLAGS, SHRINK, *flags) == 2
    assert named in capsys.readouterr().err


def test_each_window_stores_its_own_ridge_and_merge_chooses_it_again(tmp_path, clock):
    out = fitted(tmp_path / "out", ROWS, *FLAGS, "--window=1m", "--l2=auto")
    ridges = {name: each["options"]["l2"] for name, each in snapshots(out).items() if each["status"] == "ok"}
    assert len(set(ridges.values())) > len(ridges) / 2
    assert run("merge", out, "--each", "--output", tmp_path / "again") == 0
    assert models(tmp_path / "again") == models(out)
    stream = Simulation(tmp_path / "stream", clock, "--window=1m", "--l2=auto", "--idle_timeout=1d")
    assert models(stream.send(ROWS[:2000]).settle().start().send(ROWS[2000:] + CLOSERS).settle().output) == models(out)
