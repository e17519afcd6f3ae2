"""Cells, clusters and absorbed effects, through the command, a stream, `merge` and the transforms."""

import json
import struct

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

import sketchfit
from sketchfit._sketch.storage import read_sketch
from tests.panels import assert_close, by_statsmodels, numbers_of, panel
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import FLAGS, MODES, START, rejections, run, snapshots, write_events
from transforms import (
    DecodeEvents,
    EventSpec,
    FitModels,
    FitOptions,
    SketchFn,
    SketchWindows,
    WriteSnapshots,
    shape_for,
)

FEATURES = ["x1", "x2"]
MODELS = {
    "cells": ("logistic", []),
    "robust cells": ("gamma", ["--robust_errors"]),
    "clusters": ("squared", ["--cluster_field=user"]),
    "clusters with a pilot": ("logistic", ["--cluster_field=user"]),
    "levels": ("squared", ["--absorb=user", "--cluster_field=town"]),
}
each_model = pytest.mark.parametrize("model", MODELS)


def history(model, count=7500):
    """Three minutes of events, in which one user is deleted; and the rows that remain."""
    rows = panel(count, 400, MODELS[model][0], discrete="cells" in model).rename(columns={"x": "x2"})
    rows = rows.assign(x1=rows.z if model == "levels" else rows.arm, ts=START + rows.id * 180 / count, shop="a")
    gone = rows[rows.user == rows.user[0]]
    return [*rows.to_dict("records"), *gone.assign(op="delete").to_dict("records")], rows.drop(gone.index)


def flags_of(model):
    return f"--loss={MODELS[model][0]}", *MODELS[model][1]


def check(snapshot, rows, model):
    loss = MODELS[model][0]
    assert snapshot["rows"] == len(rows) and [each["code"] for each in snapshot["warnings"]] == []
    if model == "levels":
        rows = rows[rows.groupby("user").id.transform("size") > 1]
        rows = rows.assign(**rows[["y", *FEATURES]] - rows.groupby("user")[["y", *FEATURES]].transform("mean"))
        parameters, errors = by_statsmodels(rows, loss, "town", features=FEATURES)
        return assert_close(snapshot, (parameters[1:], errors[1:]))
    errors = {"cells": None, "robust cells": "robust"}.get(model, "user")
    within = (0.03, 0.3) if "pilot" in model else (1e-6, 1e-6)
    assert snapshot["exact"] or "pilot" in model
    return assert_close(snapshot, by_statsmodels(rows, loss, errors, features=FEATURES), *within)


def check_windows(output, rows, model, count):
    found = [*snapshots(output).values()]
    assert len(found) >= count
    for snapshot in found[:count]:
        start, end = (pd.Timestamp(snapshot["window"][name]).timestamp() for name in ("start", "end"))
        check(snapshot, rows[(rows.ts < end) & ((rows.ts >= start) | ("cumulative" in snapshot["window"]))], model)


def fitted(output, events, *flags):
    assert run("--input", write_events(output.with_suffix(".jsonl"), events), "--output", output, *FLAGS, *flags) == 0
    return output


@each_model
@pytest.mark.parametrize("mode", [pytest.param(mode, marks=[pytest.mark.slow] * (mode != "sliding")) for mode in MODES])
def test_files_in_every_mode_of_windows(mode, model, tmp_path):
    events, rows = history(model)
    check_windows(fitted(tmp_path / "out", events, *flags_of(model), *MODES[mode]), rows, model, 3)


@each_model
@pytest.mark.parametrize("mode", [pytest.param(mode, marks=[pytest.mark.slow] * (mode != "fixed")) for mode in MODES])
def test_a_stream_with_a_restart_and_late_deletes(mode, model, tmp_path, clock):
    events, rows = history(model)
    flags = *flags_of(model), *MODES[mode], "--idle_timeout=3s", "--early=2s", "--buckets=128"
    stream = Simulation(tmp_path / "out", clock, *flags).send(events[:4000]).settle()
    stream.start().send(events[4000:7500]).settle().send(events[7500:]).settle().running.close()
    if mode == "cumulative":  # late events go into the latest window
        check([*snapshots(stream.output).values()][-1], rows, model)
    else:
        check_windows(stream.output, rows, model, 3)


@each_model
def test_merge_and_subtract(model, tmp_path):
    events, rows = history(model, 9000)
    out = fitted(tmp_path / "out", events, *flags_of(model), "--window=1m", "--save_sketch")
    assert run("merge", out, "--output", tmp_path / "all") == 0
    check(*snapshots(tmp_path / "all").values(), rows, model)
    if "pilot" not in model:
        first = out / min(snapshots(out))
        assert run("merge", tmp_path / "all", "--subtract", first, "--output", tmp_path / "rest") == 0
        check(*snapshots(tmp_path / "rest").values(), rows[rows.ts >= START + 60], model)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["clusters", "clusters with a pilot", "levels"])
def test_a_merge_of_small_windows(model, tmp_path):
    events, rows = history(model)
    out = fitted(tmp_path / "out", events, *flags_of(model), "--window=10s", "--save_sketch")
    assert run("merge", out, "--output", tmp_path / "all") == 0
    check(*snapshots(tmp_path / "all").values(), rows, model)


@pytest.mark.parametrize("model", ["cells", "clusters with a pilot", "levels"])
def test_the_transforms(model, tmp_path):
    (events, rows), (loss, flags) = history(model), MODELS[model]
    groups = dict(flag.removeprefix("--").split("=") for flag in flags)
    spec = EventSpec(label="y", features=FEATURES, loss=loss, **groups)
    with beam.Pipeline("FnApiRunner", PipelineOptions([])) as pipeline:
        batches = pipeline | beam.Create([events[:3000], events[3000:]])
        if "pilot" in model:
            sums = batches | DecodeEvents(spec) | SketchWindows(shape_for(spec, buckets=96))
        else:
            sums = batches | beam.Map(lambda batch: ("a", batch)) | beam.CombinePerKey(SketchFn(spec, buckets=96))
        sums | FitModels(FitOptions(loss)) | WriteSnapshots(tmp_path)
    check(*snapshots(tmp_path).values(), rows, model)


def test_the_order_of_events_changes_no_bit_and_precise_reads_cells_once(tmp_path):
    events, _ = history("robust cells")
    shuffled = [events[at] for at in np.random.default_rng(0).permutation(len(events))]
    plain = fitted(tmp_path / "plain", events, *flags_of("robust cells"))
    precise = fitted(tmp_path / "precise", shuffled, *flags_of("robust cells"), "--precise")
    (ours,), (theirs,) = snapshots(plain).values(), snapshots(precise).values()
    assert np.array_equal(numbers_of(ours), numbers_of(theirs)) and not theirs["pilot"]["used"]


@pytest.mark.parametrize("model", ["clusters", "levels"])
def test_an_upsert_may_leave_the_groups_out_or_move_a_row_to_another(model, tmp_path, clock):
    _, rows = history(model, 3000)
    moved, changed = rows.id % 7 == 0, rows.id % 7 == 1
    before = rows.assign(user=rows.user.mask(moved, -1), town=rows.town.mask(moved, -1), y=rows.y + changed)
    updates = [*rows[moved][["id", "user", "town"]].to_dict("records"), *rows[changed][["id", "y"]].to_dict("records")]
    events = [*before.to_dict("records"), *({"op": "update", **each} for each in updates)]
    check(*snapshots(fitted(tmp_path / "out", events, *flags_of(model), "--upsert")).values(), rows, model)
    flags = *flags_of(model), "--upsert", "--window=1h", "--early=2s", "--idle_timeout=3s"
    stream = Simulation(tmp_path / "live", clock, *flags).send(events[:3200]).settle()
    stream.start().send(events[3200:]).settle().running.close()
    check(*snapshots(stream.output).values(), rows, model)


def test_a_deleted_row_leaves_no_value_in_a_cell(tmp_path):
    events, _ = history("cells")
    secret = events[0] | {"id": -1, "x2": 123.456}
    for name, more in (("kept", [secret]), ("deleted", [secret, secret | {"op": "delete"}])):
        out = fitted(tmp_path / name, [*events, *more], "--save_sketch")
        held = read_sketch(str(next(out.rglob("sketch.avro"))))[0].to_wire()
        assert (struct.pack("<d", 123.456) in held) == (name == "kept")


def test_an_evaluation_on_cells_is_exact(tmp_path, capsys):
    events, rows = history("cells")
    out = fitted(tmp_path / "out", events, "--window=1m", "--save_sketch")
    capsys.readouterr()
    assert run("evaluate", out, "--format=json") == 0
    later, found = rows[(rows.ts >= START + 60) & (rows.ts < START + 120)], json.loads(capsys.readouterr().out)[0]
    chances = sketchfit.load(out / min(snapshots(out))).predict(later)
    assert found["exact"] and found["loss"] == pytest.approx(-np.log(np.where(later.y, chances, 1 - chances)).mean())


def test_rows_without_a_cluster_and_adds_are_rejected_and_can_be_replayed(tmp_path):
    _, rows = history("clusters", 500)
    events = [
        each | {"user": None, "who": each["user"]} if each["id"] == 9 else each for each in rows.to_dict("records")
    ]
    out = fitted(tmp_path / "out", [*events, events[0] | {"op": "add"}], *flags_of("clusters"), "--save_sketch")
    assert [each["reason"] for each in rejections(out)] == [
        "the cluster 'user' is missing",
        "with --cluster_field, a row cannot be changed by an add: send an update",
    ]
    run("replay", out, "--cluster_field=who")
    assert_close(*snapshots(out).values(), by_statsmodels(rows, "squared", "user", features=FEATURES))


def test_a_time_is_one_group_in_any_format_and_a_mark_for_null_is_told(tmp_path, capsys, caplog):
    rows = panel(900, 10).assign(day=lambda own: pd.Timestamp("2024-01-01") + pd.to_timedelta(own.id % 50 * 12.5, "h"))
    (source := tmp_path / "in").mkdir()
    rows[:300].to_parquet(source / "a.parquet")
    rows[300:600].to_csv(source / "b.csv", index=False)
    rows[600:].to_json(source / "c.jsonl", orient="records", lines=True, date_format="iso")
    flags = "--input", source, "--label=y", "--features=x", "--loss=squared", "--absorb=day", "--output"
    assert run(*flags, tmp_path / "out") == 0 and snapshots(tmp_path / "out")["all"]["absorbed"]["levels"] == 50
    rows[:9].assign(day="NA", id=-rows.id - 1).to_csv(source / "d.csv", index=False)
    assert run(*flags, tmp_path / "again") == 0
    assert "'NA' is taken for one group" in "".join(capsys.readouterr()) + caplog.text


def test_a_category_of_many_levels_names_absorb_and_the_groups_are_no_default_features(tmp_path, capsys):
    panel(6000, 300)[["user", "x", "y"]].to_csv(source := tmp_path / "rows.csv", index=False)
    flags = "--input", source, "--label=y", "--loss=squared", "--overwrite", "--output", tmp_path / "out"
    assert run(*flags, "--categorical=user") == 0 and "--absorb user" in "".join(capsys.readouterr())
    assert run(*flags, "--absorb=user") == 0 and [*sketchfit.load(tmp_path / "out/all").coefficients] == ["x"]
    assert run("predict", tmp_path / "out", "--input", source, "--output", tmp_path / "predicted.csv") == 0
    assert "mean effect" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [["--loss=poisson"], ["--loss=squared", "--robust_errors"], []])
def test_the_command_refuses_the_rest_before_it_writes(flags, tmp_path, capsys):
    source = write_events(tmp_path / "rows.jsonl", history("levels", 50)[0])
    assert run("--input", source, "--output", tmp_path / "out", *FLAGS, "--absorb=user", *flags) != 0
    assert "--absorb" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_stream_does_not_resume_with_other_groups(tmp_path, clock):
    stream = Simulation(tmp_path / "out", clock, "--window=1m", "--loss=squared").checkpoint()
    with pytest.raises(sketchfit.SketchfitError, match="cluster_field"):
        stream.start("--window=1m", "--loss=squared", "--cluster_field=user")
