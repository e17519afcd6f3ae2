"""Counts, exposures and terms through the command's doors, and a last window that is small."""

import json
import shlex

import apache_beam as beam
import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sketchfit
from pipeline.commands.models import snapshots_by_key
from pipeline.commands.report.contents import contents
from sketchfit import ModelWarning, Sketch, SnapshotFolder
from sketchfit.beam import DecodeEvents, EventSpec, FitModels, FitOptions, SketchWindows, Windows, WriteSnapshots
from tests.scenarios import ROOT, Running, digests, file_digests, rejections, run, run_until, snapshots, write_events
from tests.sketchfit.test_inference import assert_same, listed, policies
from tests.test_docs import blocks, run_statement, statements

TERMS = ["log(b)", "spline(a,-1,0,1)", "kind*clip(a,-1,1)", "hour(ts)>=12"]
FLAGS = [
    "--label=y",
    "--loss=poisson",
    f"--features={','.join(TERMS)}",
    "--categorical=kind=p,q",
    "--exposure_field=years",
]
MONTHS = ["--time_field=ts", "--window=1mo", "--window_timezone=UTC"]


def table(count=900, seed=0):
    rng = np.random.default_rng(seed)
    times = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(rng.integers(60 * 86_400, size=count), "s")
    return policies("poisson", count, seed).assign(kind=rng.choice(["p", "q"], count), ts=times.sort_values())


def records(rows):
    return rows.assign(ts=rows.ts.map(pd.Timestamp.isoformat)).to_dict("records")


def test_every_door_gives_the_same_sketch(mock_topic, tmp_path):
    rows = records(table())
    events = [*rows, {"op": "delete"} | rows[0], {"op": "update", "before": rows[1], "after": rows[1] | {"years": 3}}]
    final = [rows[1] | {"years": 3}, *rows[2:]]
    expected = file_digests(tmp_path, final, *FLAGS, *MONTHS)
    patches = [*(row | {"kind": "p", "years": 1} for row in rows), {"op": "delete", "id": 0}]
    patches += [{"op": "update", **{name: row[name] for name in ("id", "kind", "years")}} for row in final]
    assert file_digests(tmp_path, patches, *FLAGS, *MONTHS, "--upsert") == expected
    assert file_digests(tmp_path, events, *FLAGS, *MONTHS, "--save_sketch") == expected

    mock_topic.send(events)
    stream = ["--input", mock_topic.address, "--output", tmp_path / "live", "--idle_timeout=1s", "--early=1s"]
    run_until(lambda: digests(tmp_path / "live") == expected, *stream, *FLAGS, *MONTHS)
    options = {
        "label": "y",
        "features": TERMS,
        "categorical": {"kind": ["p", "q"]},
        "exposure_field": "years",
        "loss": "poisson",
    }
    with beam.Pipeline("FnApiRunner") as job:
        batches = job | beam.Create([events]) | DecodeEvents(spec := EventSpec(**options, time_field="ts"))
        sketches = batches | SketchWindows(spec, Windows("1mo", timezone="UTC"))
        sketches | FitModels(FitOptions("poisson")) | WriteSnapshots(tmp_path / "job")
    assert digests(tmp_path / "job") == expected
    (sketch := Sketch(**options)).insert(pd.DataFrame(final[1:]))
    assert run("merge", tmp_path / "reference", "--output", tmp_path / "sum") == 0
    (loaded := Sketch.load(next((tmp_path / "sum").rglob("sketch.avro")))).delete(final[0])
    assert (loaded, loaded.fit().coefficients) == (sketch, sketch.fit().coefficients)


def test_a_delay_model_matches_statsmodels_formula(tmp_path, capsys):
    (rows := table().assign(delay=lambda rows: 12 * rows.y + rows.b / 5)).to_parquet(source := tmp_path / "e.parquet")
    flags = "--label=delay>15", "--features=log(b),hour(ts),a^2", "--categorical=weekday(ts)", "--timezone=Asia/Kolkata"
    assert run("--input", source, "--output", tmp_path / "out", *flags, "--robust_errors") == 0
    local, model = rows.ts.dt.tz_convert("Asia/Kolkata").dt, sketchfit.load(tmp_path / "out/all")
    rows = rows.assign(late=(rows.delay > 15) * 1, hour=local.hour, day=local.day_of_week)
    days = [f"I(1 * (day == {name[-1]}))" for name in model.coefficients if "=" in name]
    glm = smf.glm(f"late ~ np.log(b) + hour + I(a**2) + {' + '.join(days)}", rows, family=sm.families.Binomial())
    assert_same(model, glm.fit(cov_type="HC0", tol=1e-14))
    assert (len(days), run("show", tmp_path / "out", "--format=summary")) == (6, 0)
    assert model.summary() in capsys.readouterr().out


@pytest.mark.parametrize(
    ("missing", "times"),
    [
        ("reject", lambda ts: ts),
        ("zero", lambda ts: ts.dt.tz_localize(None)),
        ("indicator", lambda ts: ts.dt.as_unit("ms").astype("int64")),
    ],
)
def test_sql_and_python_equal_predict(missing, times, tmp_path):
    rows = table().assign(ts=lambda rows: times(rows.ts), b=lambda rows: (rows.b - 1).where(rows.id % 9 > 0))
    rows = rows.assign(kind=rows.kind.where(rows.id % 11 > 0), **{"x^2": rows.o})
    rows.to_parquet(source := tmp_path / "e.parquet")
    more = "--features=log(b),sqrt(years)^3,spline(a,n=4),kind*bins(b,n=3),kind=='q',month(ts),x^2,weekday(ts)*a"
    flags = (
        *FLAGS,
        f"{more},clip(b,-inf,9)",
        "--categorical=weekday(ts)=0,5,*",
        "--timezone=America/Denver",
        "--offset_field=o",
        "--l2=0.01",
    )
    out = tmp_path / "out"
    assert run("--input", source, "--output", out, *flags, f"--missing={missing}") == 0
    assert run("predict", out, "--input", source, "--output", tmp_path / "scores.jsonl") == 0
    expected, model = (
        pd.read_json(tmp_path / "scores.jsonl", lines=True, precise_float=True).prediction.to_numpy(),
        sketchfit.load(out / "all"),
    )
    assert np.isnan(expected).sum() == len(rejections(out)) > 0
    in_sql = duckdb.sql(f"SELECT {model.to_sql()} AS p FROM '{source}'").df().p.to_numpy()
    for found in (in_sql, model.predict(rows, invalid="nan"), model.predict(rows.to_dict("records"), invalid="nan")):
        assert found == pytest.approx(expected, rel=1e-9, nan_ok=True)


def test_knots_are_found_among_the_rows_that_remain(tmp_path):
    rows = [{"id": n, "x": n, "y": n % 3} for n in range(200)]
    flags = "--label=y", "--loss=poisson", "--features=bins(x,n=4),spline(log1p(x),n=3)"
    deletes = [row | {"op": "delete"} for row in rows[100:]]
    assert file_digests(tmp_path, rows + deletes, *flags) == file_digests(tmp_path, rows[:100], *flags)
    assert snapshots(tmp_path / "reference")["all"]["encoding"]["knots"]["bins(x,n=4)"] == [25, 50, 75]
    assert (
        run("--input", write_events(tmp_path / "reference.jsonl", rows), "--output", tmp_path / "reference", *flags)
        == 0
    )


def test_columns_that_are_named_like_terms_keep_the_snapshots_format(tmp_path):
    rows = [{"x>3": n % 2, "spline(x)": n % 7, "y": n % 3} for n in range(50)]
    for features in ([], ["--features=x>3,spline(x)"]):
        file_digests(tmp_path, rows, "--label=y", "--loss=squared", *features)
        model = sketchfit.load(tmp_path / "reference/all")
        assert list(model.coefficients) == ["x>3", "spline(x)"]
        assert duckdb.sql(f"SELECT {model.to_sql()} FROM '{tmp_path}/reference.jsonl'").fetchall()[0][
            0
        ] == pytest.approx(model.predict(rows[0]))
    file_digests(tmp_path, rows, "--label=y", "--loss=squared", "--features=x>3")
    assert sketchfit.load(tmp_path / "reference/all").fields["format_version"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("loss", [["--loss=poisson"], ["--loss=tweedie", "--power=1.4"]])
def test_large_windows_are_precise_and_so_is_their_merge(loss, tmp_path, capsys):
    (rows := table(200_000)).to_parquet(source := tmp_path / "e.parquet")
    flags = "--label=y", "--features=a,b", "--exposure_field=years", "--robust_errors", "--precise", "--save_sketch"
    assert run("--input", source, "--output", tmp_path / "out", *flags, *MONTHS, *loss) == 0
    assert run("merge", tmp_path / "out", "--output", tmp_path / "sum") == 0
    family = sm.families.Tweedie(var_power=1.4 if len(loss) > 1 else 1)
    for model, own in zip(
        [*SnapshotFolder(tmp_path / "out"), *SnapshotFolder(tmp_path / "sum")],
        [*(own for _, own in rows.groupby(rows.ts.dt.month)), rows],
        strict=True,
    ):
        oracle = sm.GLM(own.y, sm.add_constant(own[["a", "b"]]), family, exposure=own.years).fit(cov_type="HC0")
        assert (model.exact, np.abs((listed(model) - oracle.params) / oracle.bse).max() < 1) == (False, True)
        assert [*model.standard_errors.values()] == pytest.approx(oracle.bse.to_numpy(), rel=0.1)
    capsys.readouterr()
    assert run("evaluate", tmp_path / "out", "--format=json") == 0
    (score,) = json.loads(capsys.readouterr().out)
    assert [score["predicted"], score["constant"]["predicted"]] == pytest.approx([score["observed"]] * 2, rel=0.03)


def test_a_small_last_window_does_not_lead(tmp_path, capsys):
    rows = records(table(1600))
    stray = [row | {"id": -1 - row["id"], "ts": "2024-03-01T01:00:00Z", "y": 9 * (row["id"] % 2)} for row in rows[:9]]
    shown = []
    for events in (rows, rows + stray):
        file_digests(tmp_path, events, "--label=y", "--loss=poisson", "--features=a,b", "--save_sketch", *MONTHS)
        shown += contents(out := str(tmp_path / "reference"), snapshots_by_key(out, None))["keys"]
    assert [each["small"] for each in shown] == [[], [2]]
    for view in (
        lambda key: key["next"]["overall"],
        lambda key: key["attention"],
        lambda key: key["coefficients"][1]["scale"],
    ):
        assert view(shown[0]) == view(shown[1])
    with pytest.warns(ModelWarning, match="is small beside the [0-9]+ rows.*min_rows"):
        assert SnapshotFolder(out).latest().rows == 9
    assert run("predict", out, "--input", tmp_path / "reference.jsonl") == 0
    assert "--min_rows" in capsys.readouterr().err


@pytest.mark.slow
def test_the_manuals_example_amends_a_closed_month(mock_topic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/guides/claims.md"
    exec(blocks(page, "python")[0][1], {})
    for statement in statements(blocks(page, "sh")[0][1]):
        run_statement(statement)
    assert blocks(page, "text")[0][1].strip() == SnapshotFolder("claims").latest().summary()
    (publish, stream), correction = (
        statements(text.replace("kafka://127.0.0.1:19092/policies", mock_topic.address))
        for _, text in blocks(page, "bash")
    )
    run_statement(publish)
    with Running(tmp_path / "log", *shlex.split(stream)[3:], cwd=tmp_path) as running:
        running.until(lambda: sum(each["final"] for each in snapshots(tmp_path / "live").values()) >= 2)
        for statement in correction:
            run_statement(statement)
        running.until(lambda: any(each["amended"] for each in snapshots(tmp_path / "live").values()))
    january, february, *_ = SnapshotFolder("live")
    assert (january.amended, february.coefficients) == (True, [*SnapshotFolder("claims")][1].coefficients)
    rows = pd.read_json("policies.jsonl", lines=True, precise_float=True)[:3000]
    rows.loc[0, "claims"] = 3
    formula = "claims ~ I(1 * (region == 'country')) + cr(age, knots=[50], lower_bound=25, upper_bound=70) - 1"
    oracle = smf.glm(formula, rows, family=sm.families.Poisson(), exposure=rows.years).fit(cov_type="HC0", tol=1e-14)
    assert january.predict(rows) == pytest.approx(oracle.fittedvalues.to_numpy(), rel=1e-6)
    assert january.conf_int()["region=country"] == pytest.approx(oracle.conf_int().iloc[0].tolist(), rel=1e-6)
