"""Successes out of trials, against statsmodels' binomial model and scikit-learn's scores of one row for each trial."""

import json

import apache_beam as beam
import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from apache_beam.testing.util import assert_that, equal_to
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

import sketchfit
from sketchfit import InputError, Sketch, SnapshotFolder
from sketchfit._regression.model import analyse_all
from sketchfit.beam import DecodeEvents, EventSpec, FitModels, FitOptions, SketchFn, SketchWindows
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import FLAGS, START, digests, file_digests, rejections, run, snapshots, write_events

FEATURES = ["x1", "x2"]
TRIALS = "--label=y", "--trials_field=n"
ERRORS = {"classical": {}, "robust": {"robust_errors": True}, "cluster": {"cluster_field": "user"}}


def adverts(count, seed, noise=0.0, base=None, is_coarse=False):
    """Some rows have no trials. `noise` is a deviation of each row's log-odds, which no feature explains."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 2)).round(0 if is_coarse else 3)
    trials = (rng.choice([3, 40, 900]) * rng.lognormal(size=count)).astype(int) * (rng.random(count) > 0.05)
    linear = (rng.uniform(-4, 2) if base is None else base) + x @ [0.4, -0.3] + noise * rng.normal(size=count)
    places = {"ts": START + np.arange(count) * 180 // count, "shop": "north", "user": rng.integers(300, size=count)}
    counts = {"n": trials, "y": rng.binomial(trials, expit(linear))}
    return pd.DataFrame({"id": np.arange(count), "x1": x[:, 0], "x2": x[:, 1], **counts, **places})


def glm(rows, errors="classical"):
    rows = rows[rows.n > 0]
    kinds = {
        "robust": {"cov_type": "HC0"},
        "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": rows.user.values}},
    }
    counts, design = np.column_stack([rows.y, rows.n - rows.y]), sm.add_constant(rows[FEATURES].to_numpy())
    return sm.GLM(counts, design, sm.families.Binomial()).fit(tol=1e-12, **kinds.get(errors, {}))


def by_trial(rows):
    """The features, classes and weights of the same trials as rows of two classes."""
    return pd.concat([rows[FEATURES]] * 2), np.repeat([1, 0], len(rows)), np.append(rows.y, rows.n - rows.y)


def scores(model, rows):
    features, classes, weights = by_trial(rows)
    given = classes, model.predict(features)
    return {"loss": log_loss(*given, sample_weight=weights), "auc": roc_auc_score(*given, sample_weight=weights)}


def parameters(model):
    return np.array([model.intercept, *model.coefficients.values()])


def sketch_of(rows, **options):
    (sketch := Sketch(FEATURES, trials_field="n", **options)).insert(rows)
    return sketch


def assert_exact(model, rows, errors="classical"):
    theirs, rate = glm(rows, errors), rows.y.sum() / rows.n.sum()
    assert (model.rows, model.exact, model.fields["loss"]) == (len(rows), True, "binomial")
    assert parameters(model) == pytest.approx(theirs.params, abs=1e-7)
    assert [*model.standard_errors.values()] == pytest.approx(theirs.bse, rel=1e-6)
    expected = scores(model, rows) | {"weight": rows.n.sum(), "constant": np.log(rate / (1 - rate))}
    expected["intercept_only_loss"] = -rate * np.log(rate) - (1 - rate) * np.log(1 - rate)
    assert {name: model.quality[name] for name in expected} == pytest.approx(expected)
    tolerance = 0.02 if "cells" in model.fields else 1e-6  # a large window estimates how many rows have no trials
    assert model.quality["dispersion"] == pytest.approx(theirs.pearson_chi2 / theirs.df_resid, rel=tolerance)


def with_changes(rows, seed):
    """Events that leave these rows, after wrong versions and extra rows have come and gone."""
    records, wrong = rows.to_dict("records"), adverts(len(rows) // 4, seed + 1000)[["n", "y"]].to_dict("records")
    old = [row | counts for row, counts in zip(records[::4], wrong, strict=False)]
    extra = [row | {"id": -1 - row["id"]} for row in old]
    updates = [{"op": "update", "before": row, "after": records[row["id"]]} for row in old]
    first = {row["id"]: row for row in (*records, *old, *extra)}
    return [*sorted(first.values(), key=lambda row: row["ts"]), *updates, *({"op": "delete", **row} for row in extra)]


def fitted(folder, events, *flags):
    assert run("--input", write_events(folder / "in.jsonl", events), "--output", folder / "out", *TRIALS, *flags) == 0
    return folder / "out"


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("seed", range(4))
def test_a_small_window_is_the_binomial_model_of_the_rows_that_remain(seed, errors):
    rows = adverts(300 * (1 + seed), seed, noise=0.2 * (seed % 2))
    (sketch := sketch_of(rows, **ERRORS[errors])).delete(rows[::3])
    assert_exact(sketch.fit(), rows.drop(rows.index[::3]), errors)


@pytest.mark.parametrize("errors", ["classical", "robust"])
def test_a_large_window_of_few_distinct_features_is_exact(errors):
    model = sketch_of(rows := adverts(40_000, 5, noise=0.3, is_coarse=True), **ERRORS[errors]).fit()
    assert model.fields["cells"]["used"]
    assert_exact(model, rows, errors)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ERRORS)
def test_a_large_window_is_within_its_errors_and_precise_makes_those_small(errors, tmp_path):
    rows = adverts(60_000, seed := len(errors), noise=0.3)
    gone = adverts(5000, seed + 1).assign(id=-1 - np.arange(5000))
    events = pd.concat([gone.assign(op="insert"), rows.assign(op="insert"), gone.assign(op="delete")])
    events.to_parquet(tmp_path / "in.parquet")
    flags = [f"--{name}={value}".removesuffix("=True") for name, value in ERRORS[errors].items()]
    flags += [f"--input={tmp_path}/in.parquet", *TRIALS, "--features=x1,x2"]
    assert run(*flags, "--precise", "--output", tmp_path / "out") == 0
    once, precise, theirs = sketch_of(rows).fit(), sketchfit.load(tmp_path / "out/all"), glm(rows, errors)
    assert (np.abs(parameters(once) - theirs.params) < 4 * np.array([*once.sketch_errors.values()])).all()
    assert (np.abs(parameters(precise) - theirs.params) < 0.3 * theirs.bse).all()
    assert [*precise.standard_errors.values()] == pytest.approx(theirs.bse, rel=0.06)
    assert (precise.rows, "overdispersed" in precise.warnings) == (len(rows), errors == "classical")
    for name, value in (scores(precise, rows) | {"dispersion": theirs.pearson_chi2 / theirs.df_resid}).items():
        assert precise.quality[name] == pytest.approx(value, abs=4 * precise.fields["quality_errors"][name])


@pytest.mark.slow
def test_a_precise_merge_of_large_windows(tmp_path):
    (rows := adverts(40_000, 3, noise=0.2)).to_parquet(tmp_path / "in.parquet")
    flags = *FLAGS[:4], "--window=1m", "--buckets=1024", "--precise", "--save_sketch"
    assert run("--input", tmp_path / "in.parquet", "--output", tmp_path / "out", *TRIALS, *flags) == 0
    assert run("merge", tmp_path / "out", "--output", tmp_path / "all") == 0
    model, theirs = SnapshotFolder(tmp_path / "all").latest(), glm(rows)
    assert (np.abs(parameters(model) - theirs.params) < 0.5 * theirs.bse).all()
    assert [*model.standard_errors.values()] == pytest.approx(theirs.bse, rel=0.05)
    assert model.quality["dispersion"] == pytest.approx(theirs.pearson_chi2 / theirs.df_resid, rel=0.1)


def test_sketches_with_and_without_trials_can_be_fitted_in_one_batch():
    rows = adverts(200, 0)
    (plain := Sketch(FEATURES)).insert(rows.assign(y=rows.x1 > rows.user / 100 - 1.5))
    sketches = [sketch_of(rows), plain, sketch_of(rows[:90])]
    together = analyse_all([each._sums for each in sketches], FitOptions())
    assert [each.model.coefficients for each in together] == [each.fit().coefficients for each in sketches]


def test_a_ridge_and_an_offset_act_on_each_trial():
    features, classes, weights = by_trial(rows := adverts(400, 7))
    ridge = LogisticRegression(C=1 / (0.01 * rows.n.sum()), tol=1e-10).fit(features, classes, weights)
    assert parameters(sketch_of(rows).fit(l2=0.01)) == pytest.approx([*ridge.intercept_, *ridge.coef_[0]], abs=1e-5)
    shifted = sketch_of(rows, offset_field="2*x1").fit()
    assert parameters(shifted) == pytest.approx(glm(rows).params - [0, 2, 0], abs=1e-7)


def test_only_rates_that_vary_more_than_binomial_ones_are_warned_of():
    """A false alarm needs three standard deviations, so about one of these windows in a hundred may get one."""
    plain = [sketch_of(adverts(20 + 5 * seed, seed)).fit() for seed in range(60)]
    assert sum("overdispersed" in model.warnings for model in plain) <= 2
    sketch = sketch_of(adverts(500, 0, noise=0.5, base=-1))
    assert "the rates vary" in sketch.fit().warnings["overdispersed"]
    assert not sketch.fit(robust_errors=True).warnings
    assert "few_clusters" in sketch_of(adverts(12, 0)).fit(robust_errors=True).warnings


@pytest.mark.parametrize("trials", [10, 10**4, 10**7])
@pytest.mark.parametrize("base", [0, -4])
def test_a_group_of_few_trials_is_separable_only_if_they_all_fail(trials, base):
    rows = adverts(200, 1).assign(x2=1.0 * (np.arange(200) < 2), n=trials)
    rows["y"] = np.random.default_rng(0).binomial(trials, expit(base + 0.3 * rows.x1))
    rows.loc[:1, ["n", "y"]] = 3, 0
    model = sketch_of(rows).fit()
    assert "separable" in model.warnings and model.standard_errors["x2"] is None
    rows.loc[0, "y"] = 1
    assert_exact(sketch_of(rows, cluster_field="user").fit(), rows, "cluster")


@pytest.mark.parametrize("count", [50, 2000])
def test_a_window_of_one_outcome_has_no_model(count):
    rows = adverts(count, 2)
    cases = [
        ("single_class", rows.assign(y=0)),
        ("single_class", rows.assign(y=rows.n)),
        ("empty", rows.assign(y=0, n=0)),
    ]
    for status, own in cases:
        model = sketch_of(own, buckets=96).fit()
        assert (model.status, model.rows, model.coefficients) == (status, count, None)


def test_a_sample_without_the_only_success_does_not_pass_for_a_window_without_any():
    rows = adverts(20_000, 2).assign(n=5, y=1 * (np.arange(20_000) == 7))
    assert sketch_of(rows, buckets=96).fit().status == "no_sample"


@pytest.mark.slow
def test_every_command_serves_a_run_on_files(tmp_path, capsys):
    rows = adverts(900, 11)
    out = fitted(tmp_path, with_changes(rows, 11), *FLAGS[2:4], "--window=1m", "--save_sketch", "--save_avro")
    assert "Features: 'x1', 'x2', 'user'." in "".join(capsys.readouterr())
    out = fitted(tmp_path, with_changes(rows, 11), *FLAGS[:4], "--window=1m", "--save_sketch", "--overwrite")
    models, minutes = list(SnapshotFolder(out)), [rows[rows.ts // 60 == START // 60 + at] for at in range(3)]
    for model, own in zip(models, minutes, strict=True):
        assert_exact(model, own)
    assert f"{minutes[0].n.sum():,} trials" in models[0].summary()

    assert run("merge", out, "--output", tmp_path / "all", "--loss=logistic", "--robust_errors") == 0
    assert_exact(SnapshotFolder(tmp_path / "all").latest(), rows, "robust")
    assert run("merge", out, "--output", tmp_path / "other", "--loss=squared") == 2
    assert "made with --trials_field cannot have --loss squared" in capsys.readouterr().err
    assert run("evaluate", out, "--format=json") == 0
    last, expected = json.loads(capsys.readouterr().out)[-1], scores(models[1], minutes[2])
    assert {name: last[name] for name in expected} == pytest.approx(expected)
    assert last["observed"] == pytest.approx(minutes[2].y.sum() / minutes[2].n.sum())
    assert run("report", out) == 0 and "Binomial regression" in (out / "report.html").read_text()

    (new := rows[FEATURES]).to_csv(tmp_path / "new.csv", index=False)
    expected = glm(minutes[2]).predict(sm.add_constant(new.to_numpy()))
    assert run("predict", out, "--input", tmp_path / "new.csv", "--output", tmp_path / "scores.csv") == 0
    assert pd.read_csv(tmp_path / "scores.csv").prediction.to_numpy() == pytest.approx(expected)
    assert models[2].to_sklearn().predict_proba(new)[:, 1] == pytest.approx(expected)
    assert np.ravel(duckdb.from_df(new).select(models[2].to_sql()).fetchall()) == pytest.approx(expected)

    loaded = Sketch.load(min(out.glob("*/sketch.avro")))
    assert loaded == sketch_of(minutes[0])
    loaded.delete(minutes[0][:100])
    assert_exact(loaded.fit("logistic"), minutes[0][100:])


def test_what_is_stored_has_formats_that_release_0_3_refuses(tmp_path):
    out = fitted(tmp_path, adverts(50, 0).to_dict("records"), "--features=x1,x2", "--save_sketch")
    Sketch.load(out / "all").save(tmp_path / "saved.avro")
    assert [json.loads((out / name).read_text())["format_version"] for name in ("run.json", "all/model.json")] == [3, 3]
    for path in (out / "all/sketch.avro", tmp_path / "saved.avro"):
        assert b"sketchfit.format_version\x024" in path.read_bytes()


@pytest.mark.slow
def test_a_stream_ends_as_a_run_on_files_does_and_replays_a_renamed_count(tmp_path, clock):
    rows = adverts(200, 4)
    expected = file_digests(tmp_path, rows.to_dict("records"), *FLAGS, *TRIALS, "--window=1m")
    events = with_changes(rows, 4)
    renamed = [
        {
            "views" if name == "n" else name: value
            for name, value in events.pop(events.index(rows.to_dict("records")[1])).items()
        }
    ]
    stream = Simulation(out := tmp_path / "out", clock, *TRIALS, "--window=1m", "--idle_timeout=1h", "--save_sketch")
    stream.send([*events[:150], *renamed]).step().checkpoint().start().send(events[150:]).settle()
    assert [each["code"] for each in rejections(out)] == ["missing_value"]
    assert run("replay", out, "--trials_field=views") == 0
    stream.start().settle(4000)
    assert digests(out) == expected
    assert_exact(SnapshotFolder(out).latest("north"), rows[rows.ts >= START + 120])


@pytest.mark.slow
@pytest.mark.parametrize("label", ["y", "y+0*x1", "n-misses"])
def test_an_upsert_may_bring_either_count_alone(label, tmp_path):
    rng, rows = np.random.default_rng(0), adverts(80, 6, base=0)
    rows["misses"] = rows.n - rows.y
    count = "misses" if "misses" in label else "y"
    events, state = rows.to_dict("records"), rows.set_index("id", drop=False)
    for number in rng.integers(80, size=300).tolist():
        change = {name: int(rng.integers(30)) for name in ("n", count, "x2") if rng.random() < 0.5} or {"n": 30}
        state.loc[number, [*change]] = [*change.values()]
        events.append({"op": "update", "id": number, **change})
    events += [{"op": "delete", "id": number} for number in range(5)]
    state = state[5:].assign(y=state.n - state.misses) if count == "misses" else state[5:]
    possible = state[(state.y >= 0) & (state.y <= state.n)]
    out = fitted(tmp_path, events, "--upsert", "--features=x1,x2", f"--label={label}")
    assert_exact(model := sketchfit.load(out / "all"), possible)
    assert model.rejected == {"outside_domain": len(state) - len(possible)}


@pytest.mark.slow
def test_the_transforms_need_no_option_but_the_field():
    rows, spec = adverts(300, 8), EventSpec(label="y", features=FEATURES, trials_field="n")
    expected = equal_to([("binomial", glm(rows).params.round(6).tolist())])
    with beam.Pipeline("FnApiRunner") as pipeline:
        records = pipeline | beam.Create(rows.to_dict("records"))
        combined = records | beam.CombineGlobally(SketchFn(spec))
        windowed = records | DecodeEvents(spec) | SketchWindows(spec, precise={"loss": "logistic"})
        for name, sketches in {"combined": combined, "windowed": windowed}.items():
            models = sketches | f"Fit {name}" >> FitModels()
            found = models | name >> beam.Map(lambda each: (each.fields["loss"], parameters(each).round(6).tolist()))
            assert_that(found, expected, label=f"Check {name}")


def test_impossible_counts_are_rejected_with_their_reason(tmp_path):
    cases = [
        ({"y": 6}, "outside_domain", "more successes than the number of trials in 'n', 5"),
        ({"n": 0}, "outside_domain", "more successes than the number of trials in 'n', 0"),
        ({"y": -1}, "outside_domain", "must be a whole number of 0 or more"),
        ({"y": 0.03}, "outside_domain", "counts the successes among 'n'"),
        ({"n": -5}, "out_of_range", "the number of trials 'n' is negative"),
        ({"n": 5.5}, "outside_domain", "'n' is not a whole number"),
        ({"n": None}, "missing_value", "the number of trials 'n' is missing"),
        ({"y": None}, "missing_value", "the label 'y' is missing"),
        ({"n": "many"}, "not_a_number", "'n'"),
        ({"op": "add"}, "bad_op", "with --trials_field, a row cannot be changed by an add"),
    ]
    good = (rows := adverts(100, 9)).to_dict("records")
    bad = [good[0] | {"id": 1000 + at, "n": 5, "y": 2} | case[0] for at, case in enumerate(cases)]
    out = fitted(tmp_path, good + bad, "--features=x1,x2")
    for found, (_, code, reason) in zip(rejections(out), cases, strict=True):
        assert found["code"] == code and reason in found["reason"]
    assert_exact(sketchfit.Snapshot(snapshots(out)["all"]), rows)


def test_a_share_times_its_trials_gives_the_same_sketch():
    rows = adverts(200, 0)
    shares = rows.assign(rate=(rows.y / rows.n.clip(1)).astype(np.float32)).drop(columns="y")
    assert sketch_of(shares, label="rate*n").fit().coefficients == sketch_of(rows).fit().coefficients


@pytest.mark.parametrize(
    "flag",
    ["--weight_field=w", "--loss=poisson", "--positive=1", "--variance_penalty=1", "--estimator=paper", "--label=n"],
)
def test_an_option_that_contradicts_the_trials_is_refused(flag, tmp_path, capsys):
    assert run("--input", write_events(tmp_path / "in.jsonl", []), "--output", tmp_path / "out", *TRIALS, flag) == 2
    assert "--trials_field" in (said := capsys.readouterr().err) and flag[2:].partition("=")[0] in said


def test_binomial_loss_needs_trials():
    for make in (lambda: Sketch(FEATURES, loss="binomial"), lambda: Sketch(FEATURES, logistic=False).fit("binomial")):
        with pytest.raises(InputError, match="trials_field"):
            make()


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ([0.03, 0.2, 0], ["trials_field"]),
        ([0, 1, 2], ["only two classes are fitted", "positive"]),
        (["cat", "dog", "bird"], ["only two classes are fitted", "positive"]),
    ],
)
def test_a_label_that_is_no_class_gets_the_option_that_it_needs(labels, words, tmp_path, capsys):
    rows = [{"x": at, "y": labels[at % 3]} for at in range(300)]
    assert run("--input", write_events(tmp_path / "in.jsonl", rows), "--output", tmp_path / "out", "--label=y") == 2
    with pytest.raises(InputError) as error:
        Sketch(["x"]).insert(rows)
    assert all(word in said for said in (capsys.readouterr().err, str(error.value)) for word in words)
