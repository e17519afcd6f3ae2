"""--precise and exact least squares through every door. The sketches are small, so that few rows outgrow them."""

import json
from dataclasses import replace

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sketchfit
from pipeline.commands.models import snapshots_by_key
from pipeline.commands.report.contents import contents
from pipeline.local.engine import Engine
from sketchfit._base.times import SECOND
from sketchfit._input.records import decode_records
from sketchfit._pilots import earlier
from sketchfit._pilots.files import pilot_in
from sketchfit._sketch.storage import read_sketch
from tests.pipeline.local.simulation import Simulation
from tests.pipeline.test_precision import EVENTS, ROWS, errors
from tests.scenarios import FLAGS, MODES, ROOT, START, digests, file_digests, run, snapshots, write_events
from tests.tables import parameters_of
from tests.transforms.streaming.stepping import SPEC
from transforms import DecodeEvents, FitModels, SketchWindows, Windows, WriteSnapshots, shape_for

pytestmark = pytest.mark.slow

NORTH = pd.DataFrame([row for row in ROWS if row["shop"] == "north"])
SQUARED = "--loss=squared", "--label=x2", "--features=x1,ts", "--weight_field=id"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_events(tmp_path_factory.mktemp("in") / "events.jsonl", EVENTS)


def ran(folder, source, *flags):
    assert run("--input", source, "--output", folder, *FLAGS, "--save_sketch", *flags) == 0
    return folder


@pytest.fixture(scope="module")
def plain(source, tmp_path_factory):
    return ran(tmp_path_factory.mktemp("plain"), source, "--window=1m")


@pytest.fixture(scope="module")
def small_windows(source, tmp_path_factory):
    return ran(tmp_path_factory.mktemp("small"), source, "--window=10s")


@pytest.mark.parametrize("mode", MODES)
def test_files_are_read_again_only_as_long_as_it_is_needed(mode, source, tmp_path, capsys):
    found = snapshots(ran(tmp_path, source, *MODES[mode], "--precise")).values()
    assert max(errors(tmp_path)) < 1 and max(each["sketch_error_ratio"] for each in found) <= 0.5
    assert {each["pilot"]["source"] for each in found} <= {
        None,
        "pass 1",
    } and "would help" not in capsys.readouterr().out


@pytest.mark.parametrize("flags", [[], ["--loss=l1"]])
def test_a_glimpse_of_large_files_spares_a_smooth_loss_the_second_pass(flags, tmp_path, capsys):
    (tmp_path / "in").mkdir()
    rows = pd.DataFrame(ROWS).sort_values("y")
    for number in range(4):
        rows[number * len(rows) // 4 : (number + 1) * len(rows) // 4].to_parquet(tmp_path / f"in/{number}.parquet")
    for _ in range(2):  # the second run has the same settings
        (model,) = snapshots(ran(tmp_path / "out", tmp_path / "in", "--key_field=", "--precise", *flags)).values()
    assert (model["pilot"]["source"] == "a glimpse of the files") == (not flags)
    if not flags:
        oracle = sm.Logit(rows.y, sm.add_constant(rows[["x1", "x2"]])).fit(disp=False)
        assert np.abs((parameters_of(model) - oracle.params) / oracle.bse).max() < 1
        assert "read again" not in capsys.readouterr().out


def test_files_of_few_distinct_rows_get_neither_a_pilot_nor_a_second_pass(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    for number in range(4):
        pd.DataFrame(ROWS[number::4]).round({"x1": 0, "x2": 0}).to_parquet(tmp_path / f"in/{number}.parquet")
    (model,) = snapshots(ran(tmp_path / "out", tmp_path / "in", "--key_field=", "--precise", "--save_sketch")).values()
    assert model["exact"] and model["cells"]["used"] and "read again" not in capsys.readouterr().out
    assert not read_sketch(str(tmp_path / "out/all/sketch.avro"))[0].contents().guides


def test_a_window_that_is_precise_enough_is_read_once(tmp_path, capsys):
    """With effects this weak, the moments tell nearly all."""
    source = write_events(tmp_path / "events.jsonl", [row | {"y": row["id"] % 2} for row in ROWS])
    (model,) = snapshots(ran(tmp_path / "out", source, "--key_field=", "--buckets=900", "--precise")).values()
    assert 0 < model["sketch_error_ratio"] <= 0.5 and not model["pilot"]["used"]
    assert "read again" not in capsys.readouterr().out


def test_everything_tells_of_a_large_sketch_error(plain, tmp_path, capsys):
    model = sketchfit.SnapshotFolder(plain).latest("north")
    assert model.sketch_error_ratio == max(
        parameters_of(model.fields["sketch_errors"]) / parameters_of(model.fields["standard_errors"])
    )
    older = sketchfit.Snapshot({name: value for name, value in model.fields.items() if name != "sketch_error_ratio"})
    assert older.sketch_error_ratio == model.sketch_error_ratio > 0.5
    assert run("show", plain) == run("merge", plain, "--output", tmp_path) == 0
    report, said = contents(str(plain), snapshots_by_key(str(plain), "north")), capsys.readouterr()
    for text in (repr(model), said.out, said.err, report["keys"][0]["precision"]):
        assert "sketch error of" in text and "--precise" in text


def test_a_run_with_add_events_does_not_advise_precise(tmp_path, capsys):
    added = {name: ROWS[0][name] for name in ("id", "ts", "shop", "y")} | {"op": "add", "x1": 1}
    ran(tmp_path / "out", write_events(tmp_path / "events.jsonl", [*ROWS, added]), "--key_field=")
    said = capsys.readouterr().out
    assert "updates in place of add events would help" in said and "--precise" not in said


def test_a_merge_of_exact_windows_keeps_their_rows_or_guides_them(small_windows, tmp_path, capsys):
    assert all(each["exact"] for each in snapshots(small_windows).values())
    for name, flags in {"plain": [], "roomy": ["--precise"], "tight": ["--precise", "--memory=1MB"]}.items():
        assert run("merge", small_windows, "--output", tmp_path / name, "--window=2m", *flags) == 0
        assert ("--precise would help" in capsys.readouterr().err) == (name == "plain")
        assert digests(tmp_path / name) == digests(tmp_path / "plain")
    assert (
        max(errors(tmp_path / "plain")) > 1
        and not errors(tmp_path / "roomy")
        and 0 < max(errors(tmp_path / "tight")) < 0.2
    )
    assert run("merge", tmp_path / "roomy", "--output", tmp_path / "again") == 0  # which is precise unasked
    assert max(errors(tmp_path / "again")) < 0.3


def test_a_merge_of_precise_runs_is_precise_unasked(source, tmp_path):
    minutes = ran(tmp_path / "minutes", source, "--window=1m", "--precise")
    assert run("merge", minutes, "--output", tmp_path / "all") == 0
    assert run("merge", minutes, "--output", tmp_path / "sum", "--no-precise") == 0
    (north,) = (each for each in snapshots(tmp_path / "all").values() if each["key"] == "north")
    assert max(errors(tmp_path / "all")) < 0.5 < max(errors(tmp_path / "sum"))
    assert not north["exact"] and 0 < north["sketch_error_ratio"] < 0.5 and north["rows"] == len(NORTH)


def test_parts_that_delete_each_others_rows_are_not_fitted_side_by_side(plain, tmp_path):
    deletes = write_events(tmp_path / "deletes.jsonl", [{"op": "delete", **row} for row in ROWS[:200]])
    undone = ran(tmp_path / "deletes", deletes, "--window=1m")
    assert run("merge", plain / "key=north", undone / "key=north", "--output", tmp_path / "out", "--precise") == 0
    (model,) = snapshots(tmp_path / "out").values()
    assert "delete or change rows that they do not hold" in model["pilot"]["reason"] and not model["warnings"]


def test_a_precise_merge_does_not_call_an_earlier_releases_least_squares_exact(tmp_path):
    stored = ROOT / "tests/fixtures/releases/0.2.0/files-squared-sketched/output"
    assert run("merge", stored, "--output", tmp_path, "--precise", "--memory=1MB") == 0
    for model in snapshots(tmp_path).values():
        assert (
            not model["exact"]
            and model["sketch_error_ratio"] > 0
            and "release 0.1 or 0.2" in model["moments"]["reason"]
        )


def test_a_cumulative_stream_waits_for_both_classes(tmp_path, clock):
    first = [row | {"id": -1 - row["id"], "ts": START - 30, "y": 0} for row in ROWS[:5000]]
    gone = [first[0] | {"id": -(10**6)}, first[0] | {"id": -(10**6), "op": "delete"}]
    stream = Simulation(
        tmp_path / "out", clock, *MODES["cumulative"], "--precise", "--disorder=40s", "--erase_within=1s"
    )
    for events in (gone + first[:3000], first[3000:], EVENTS[:3000], EVENTS[3000:]):
        stream.send(events).step()
        stream.checkpoint()
        stream.start()
    stream.settle()
    assert digests(stream.output) == file_digests(tmp_path, first + EVENTS, *FLAGS, *MODES["cumulative"])
    last, rows = (
        sketchfit.SnapshotFolder(stream.output).snapshots("north")[-1].fields,
        pd.DataFrame(first + ROWS).query("shop == 'north'"),
    )
    oracle = sm.Logit(rows.y, sm.add_constant(rows[["x1", "x2"]])).fit(disp=False)
    assert last["pilot"]["used"] and np.abs((parameters_of(last) - oracle.params) / oracle.bse).max() < 1


def test_a_cumulative_median_has_a_larger_guided_sample_that_survives_a_restart(tmp_path, clock):
    flags = *MODES["cumulative"], "--loss=l1", "--label=x2", "--features=x1,y"
    stream = Simulation(tmp_path / "out", clock, *flags, "--precise")
    for events in (ROWS[:5000], ROWS[5000:]):
        stream.send(events).step()
        stream.checkpoint()
        stream.start()
    stream.settle()
    last, design = sketchfit.SnapshotFolder(stream.output).snapshots("north")[-1], sm.add_constant(NORTH[["x1", "y"]])
    oracle = sm.QuantReg(NORTH.x2, design).fit()
    assert last.rows == len(NORTH) and np.abs((parameters_of(last.fields) - oracle.params) / oracle.bse).max() < 1.5
    assert pilot_in((stream.output / ".pilots/key=north/all").read_bytes()).tuning.growth > 1


@pytest.mark.parametrize("mode", [["--window=1h"], MODES["cumulative"]], ids=["fixed", "cumulative"])
def test_a_stream_of_counts_is_precise(mode, tmp_path, clock):
    rng = np.random.default_rng(0)
    rows = NORTH.assign(years=rng.uniform(0.1, 2, len(NORTH)))
    rows = rows.assign(y=rng.poisson(rows.years * np.exp(0.7 * (rows.x1 - rows.x1.mean()) / rows.x1.std())))
    stream = Simulation(tmp_path, clock, *mode, "--loss=poisson", "--exposure_field=years", "--precise")
    stream.send(rows.to_dict("records")).settle()
    last = sketchfit.SnapshotFolder(tmp_path).snapshots("north")[-1]
    oracle = sm.GLM(rows.y, sm.add_constant(rows[["x1", "x2"]]), sm.families.Poisson(), exposure=rows.years).fit()
    assert (last.rows, last.exact, last.fields["pilot"]["used"]) == (len(rows), False, True)
    assert np.abs((parameters_of(last.fields) - oracle.params) / oracle.bse).max() < 1


def test_rows_do_not_wait_for_ever(tmp_path, clock, monkeypatch):
    monkeypatch.setattr(earlier, "_MOST_WAITING", 1000)
    stream = Simulation(tmp_path, clock, *MODES["cumulative"], "--precise")
    stream.send([row | {"ts": START - 30, "y": 0, "id": -1 - row["id"]} for row in ROWS[:9000]]).settle()
    stream.send(EVENTS[:3000]).settle()
    last = sketchfit.SnapshotFolder(tmp_path).snapshots("north")[-1].fields
    assert not last["pilot"]["used"] and last["pilot"]["reason"]


def test_the_transforms_give_the_commands_precise_models(source, tmp_path):
    with beam.Pipeline("FnApiRunner") as pipeline:
        batches = pipeline | beam.Create([EVENTS[:9000], EVENTS[9000:]]) | DecodeEvents(SPEC)
        windows = batches | SketchWindows(shape_for(SPEC, buckets=96), Windows("2m"), precise=True)
        windows | FitModels() | WriteSnapshots(tmp_path / "ours")
        emptied = windows | beam.Map(lambda window: replace(window, sketch=window.sketch - window.sketch))
        emptied | "Again" >> FitModels() | "Other" >> WriteSnapshots(tmp_path / "emptied")
    assert {each["rows"] for each in snapshots(tmp_path / "emptied").values()} == {0}
    assert snapshots(tmp_path / "ours") == snapshots(ran(tmp_path / "theirs", source, "--window=2m", "--precise"))
    assert any(each["pilot"]["used"] for each in snapshots(tmp_path / "ours").values())


def test_the_transforms_choose_pilots_on_an_unbounded_input(tmp_path, clock):
    windows = SketchWindows(shape_for(SPEC, buckets=96), Windows("2m"), output=tmp_path, precise={"l2": 0.0})
    engine = Engine(windows | FitModels() | WriteSnapshots(tmp_path))
    for events, second in ((EVENTS, 0), ([], 600), ([], 600)):
        clock.micros += 30 * SECOND
        engine.step([decode_records(events, SPEC).batch] if events else [], (START + second) * SECOND, clock.micros)
    large = [each for each in snapshots(tmp_path).values() if not each["exact"]]
    assert large and all(each["pilot"]["used"] for each in large) and max(errors(tmp_path)) < 0.3


def test_a_sketch_takes_a_pilot():
    (first := sketchfit.Sketch(["x2", "x1"], buckets=96)).insert(NORTH)
    oracle = sm.Logit(NORTH.y, sm.add_constant(NORTH[["x1", "x2"]])).fit(disp=False)
    for pilot in (first, first.as_pilot(same_rows=True)):
        (second := sketchfit.Sketch(["x1", "x2"], buckets=96, pilot=pilot)).insert(NORTH)
        assert np.abs((parameters_of(second.fit().fields) - oracle.params) / oracle.bse).max() < 0.3
    for wrong, complaint in [
        (first.fit(), "not a Snapshot"),
        (sketchfit.Sketch(["x1"]), "no model"),
        (first, "it also has 'x2'"),
    ]:
        with pytest.raises(sketchfit.InputError, match=complaint):
            sketchfit.Sketch(["x1"], pilot=wrong)


def assert_least_squares(snapshot, rows):
    oracle = sm.WLS(rows.x2, sm.add_constant(rows[["x1"]].assign(ts=rows.ts - START)), rows.id).fit()
    assert snapshot["exact"] and snapshot["moments"]["used"] and snapshot["sketch_error_ratio"] == 0
    assert list(snapshot["coefficients"].values()) == pytest.approx(oracle.params[1:].tolist(), rel=1e-9)


@pytest.mark.parametrize("mode", MODES)
def test_least_squares_is_exact_with_the_same_bits_from_a_file_and_a_stream(mode, source, tmp_path, clock):
    stream = Simulation(tmp_path / "out", clock, *MODES[mode], *SQUARED, "--disorder=40s")
    stream.send(EVENTS[:9000]).step()
    stream.checkpoint()
    stream.start()
    streamed = snapshots(stream.send(EVENTS[9000:]).settle().output)
    for name, model in snapshots(ran(tmp_path / "file", source, *MODES[mode], *SQUARED)).items():
        assert streamed[name]["coefficients"] == model["coefficients"]
        start, end = (pd.Timestamp(model["window"][edge]).timestamp() for edge in ("start", "end"))
        if model["key"] == "north":
            assert_least_squares(model, NORTH[NORTH.ts.between(start * (mode != "cumulative"), end, "left")])


def test_least_squares_stays_exact_through_merge_subtract_and_evaluate(source, tmp_path, capsys):
    minutes = ran(tmp_path / "minutes", source, "--window=1m", *SQUARED) / "key=north"
    assert run("merge", minutes, "--output", tmp_path / "all") == 0
    assert run("merge", tmp_path / "all", "--subtract", min(minutes.iterdir()), "--output", tmp_path / "rest") == 0
    assert_least_squares(*snapshots(tmp_path / "all").values(), NORTH)
    assert_least_squares(*snapshots(tmp_path / "rest").values(), NORTH[NORTH.ts >= START + 60])
    capsys.readouterr()
    assert run("evaluate", minutes.parent, "--key=north", "--format=json") == 0
    rows, model = NORTH[NORTH.ts.between(START + 60, START + 120, "left")], sketchfit.load(min(minutes.iterdir()))
    loss = np.average((rows.x2 - model.predict(rows)) ** 2, weights=rows.id) / 2
    assert json.loads(capsys.readouterr().out)[0]["loss"] == pytest.approx(loss, rel=1e-9)
