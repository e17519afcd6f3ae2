"""A snapshot's covariance, its contrasts and the intervals of its predictions, beside statsmodels."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from sketchfit import InputError, ModelWarning, Sketch, Snapshot, load
from sketchfit._regression.inference.covariance import with_errors
from tests.scenarios import ROOT
from tests.sketchfit.test_inference import FAMILIES, fitted, policies


def model_of(rows, names, loss="squared", sizes=None, **options):
    (sketch := Sketch(names, loss=loss, **sizes or {})).insert(rows)
    return sketch.fit(**options)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("extras", [False, True], ids=["plain", "offset and weights"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_an_exact_window_matches_statsmodels(loss, extras, robust):
    rows = policies(loss, 300, seed=len(loss))
    design, offset = sm.add_constant(rows[["a", "b"]]).to_numpy(), (np.log(rows.years) + rows.o).to_numpy() * extras
    weights = rows.w if extras else np.ones(len(rows))
    if loss == "squared" and robust:
        oracle = sm.WLS(rows.y - offset, design, weights).fit(cov_type="HC1")
        ends = oracle.get_prediction(design).conf_int(alpha=0.1) + offset[:, None]
    else:
        weighed = {"var_weights" if robust else "freq_weights": weights}
        glm = sm.GLM(rows.y, design, FAMILIES[loss][1], offset=offset, **weighed)
        oracle = glm.fit(tol=1e-14, cov_type="HC0" if robust else "nonrobust", use_t=loss == "squared")
        ends = oracle.get_prediction(design, offset=offset).conf_int(alpha=0.1)
    options = {"exposure_field": "years", "offset_field": "o", "weight_field": "w"} if extras else {}
    model = Snapshot.from_json(json.dumps(fitted(rows, loss, robust, **options).fields, sort_keys=True))

    assert model.covariance == pytest.approx(np.asarray(oracle.cov_params()), rel=1e-6)
    assert not model.sketch_covariance.any()
    assert model.predict_interval(rows, 0.1) == pytest.approx(ends, rel=1e-6)
    assert model.predict_interval(rows.iloc[0].to_dict(), 0.1) == pytest.approx(ends[0], rel=1e-6)
    ours, theirs = model.contrast({"b": 20, "a": 1, "intercept": 0.1}), oracle.t_test([0.1, 1, 20])
    expected = [theirs.effect.item(), theirs.sd.item(), 0, theirs.pvalue.item(), *theirs.conf_int(0.1)[0]]
    found = [ours.estimate, ours.standard_error, ours.sketch_error, ours.p_value, *ours.conf_int(0.1)]
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("loss", ["squared", "logistic", "l1"])
def test_intervals_keep_their_digits_for_seconds_since_1970(loss, robust):
    rows = policies(loss, 300).assign(b=lambda rows: rows.b.round())
    moved = rows.assign(b=rows.b + 1.7e9)
    near, far = (model_of(each, ["a", "b"], loss, robust_errors=robust) for each in (rows, moved))
    assert np.diff(far.predict_interval(moved)) == pytest.approx(np.diff(near.predict_interval(rows)), rel=1e-6)
    at_start = far.contrast({"intercept": 1, "b": 1.7e9})
    assert at_start.standard_error == pytest.approx(near.standard_errors["intercept"], rel=1e-6)


def test_intervals_keep_their_digits_for_nearly_collinear_features():
    rows = policies("squared", 300)
    close = rows.assign(b=rows.a + 1e-9 * rows.b)
    expected = model_of(rows, ["a", "b"]).predict_interval(rows)
    assert np.diff(model_of(close, ["a", "b"]).predict_interval(close)) == pytest.approx(np.diff(expected), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "robust"), [("logistic", False), ("poisson", True), ("squared", True)])
def test_a_sampled_window_counts_both_errors(loss, robust):
    """Of 40 intervals that should each hold with a chance of 95%, over 7 miss in under one run of a thousand."""
    rows, hits = policies("logistic", 50_000).assign(b=lambda rows: rows.b + 1.7e9), []
    design = sm.add_constant(rows[["a", "b"]] - [0, 1.7e9]).to_numpy()
    oracle = sm.GLM(rows.y, design, FAMILIES[loss][1]).fit(cov_type="HC0" if robust else "nonrobust")
    for seed in range(40):
        model = model_of(rows, ["a", "b"], loss, {"seed": seed}, robust_errors=robust)
        for name, ends in model.conf_int().items():
            assert model.contrast({name: 1}).conf_int() == (ends and pytest.approx(ends, rel=1e-5))
        row = rows.iloc[seed]
        found, expected = model.contrast({"intercept": 1, "a": row.a, "b": row.b}), oracle.t_test(design[seed])
        assert (found.sketch_error == 0) == (loss == "squared")
        if found.standard_error is not None:
            assert found.standard_error == pytest.approx(expected.sd.item(), rel=0.15)
            hits.append(abs(found.estimate - expected.effect.item()) <= 1.96 * found.sketch_error + 1e-6)
            ends = FAMILIES[loss][1].link.inverse(np.array(found.conf_int()))
            assert model.predict_interval(row.to_dict()) == pytest.approx(ends, rel=1e-6)
    assert len(hits) >= 30 and hits.count(False) <= 7


def test_correcting_the_errors_keeps_the_cancellation_between_them():
    centred = np.random.default_rng(0).normal(size=(30, 3))
    root = centred @ [[1, 0, 0], [-1e6, 1, 0], [-2e6, 0, 1]]
    errors = np.linalg.norm(root, axis=0) * [1.02, 1.1, 1.0]
    corrected = with_errors(root, errors)
    assert np.linalg.norm(corrected, axis=0) == pytest.approx(errors)
    assert np.linalg.norm(corrected @ [1, 1e6, 2e6]) == pytest.approx(np.linalg.norm(centred[:, 0]), rel=0.15)


def test_corrections_that_disagree_about_nearly_equal_parameters_spare_their_difference():
    root = np.random.default_rng(0).normal(size=(30, 2)) @ [[1, 1], [0, 1e-4]]
    errors = np.linalg.norm(root, axis=0)
    corrected = with_errors(root, errors * [1.1, 1.12])
    assert np.linalg.norm(corrected, axis=0) == pytest.approx(errors * 1.11, rel=0.01)
    assert np.linalg.norm(corrected @ [1, -1]) == pytest.approx(np.linalg.norm(root @ [1, -1]), rel=0.3)
    assert with_errors(root, errors * [1, 2]) is None


@pytest.mark.parametrize("options", [{}, {"lasso": 0.1}], ids=["collinear", "lasso"])
def test_what_depends_on_a_null_error_is_null(options):
    rows = policies("squared", 300).assign(c=lambda rows: rows.o / 100 if options else 2 * rows.a)
    model = model_of(rows, ["a", "b", "c"], **options)
    without = model_of(rows, ["a", "b"], **options)
    assert np.isnan([model.covariance[3], model.covariance[:, 3]]).all()
    assert model.covariance[:3, :3] == pytest.approx(without.covariance)
    lacking = model.contrast({"a": 1, "c": 1})
    assert (lacking.standard_error, lacking.p_value, lacking.conf_int()) == (None, None, None)
    assert model.contrast({"a": 1, "c": 0}).conf_int() == pytest.approx(model.conf_int()["a"])
    with pytest.warns(ModelWarning, match="row 1 .* depends on 'c'"):
        first, second = model.predict_interval([[0, 9, 0], [1, 9, 2]])
    assert first == pytest.approx(without.predict_interval([0, 9])) and np.isnan(second).all()


def test_without_any_errors_all_is_null():
    model = model_of(policies("logistic", 300), ["a", "b"], "l1")
    assert "tied_residuals" in model.warnings
    assert np.isnan(model.covariance).all() and np.isnan(model.predict_interval([0, 0], invalid="nan")).all()


@pytest.mark.parametrize("unseen", ["north", "west"], ids=["the baseline", "another"])
def test_an_unseen_level_and_a_bad_row_have_no_interval(unseen):
    levels = ["north", "east", "south", "west"]
    seen = [each for each in levels if each != unseen]
    rows = policies("squared", 300).assign(region=np.resize(seen, 300))
    model = model_of(rows, ["a"], sizes={"categorical": {"region": levels}})
    asked = pd.DataFrame({"a": [1, 1, "?"], "region": ["east", unseen, "east"]})
    expected = model_of(rows, ["a"], sizes={"categorical": {"region": seen}}).predict_interval(asked[:1])
    ends = model.predict_interval(asked, invalid="nan")
    assert ends[:1] == pytest.approx(expected) and np.isnan(ends[1:]).all()
    with pytest.raises(InputError, match="row 2"):
        model.predict_interval(asked)


@pytest.mark.slow
def test_it_is_stored_for_up_to_a_hundred_coefficients():
    values = np.random.default_rng(0).normal(size=(150, 102))
    rows = pd.DataFrame(values).add_prefix("x").rename(columns={"x101": "y"})
    expected = sm.OLS(values[:, -1], sm.add_constant(values[:, :100])).fit().cov_params()
    assert model_of(rows, rows.columns[:100]).covariance == pytest.approx(expected, rel=1e-6, abs=1e-10)
    wide = model_of(rows, rows.columns[:101])
    assert wide.fields["covariance"] is None
    with pytest.raises(InputError, match=r"101 coefficients.* up to 100"):
        wide.contrast({"x0": 1})


def test_a_snapshot_that_has_none_says_why():
    earlier = load(next(ROOT.glob("tests/fixtures/releases/0.2.0/files-logistic-exact/**/model.json")))
    model = fitted(policies("squared", 50), "squared")
    damaged = Snapshot(model.fields | {"covariance": {"standard_root": "AAAAAAAAAAA=", "sketch_root": None}})
    for snapshot, why in (earlier, "release that wrote"), (damaged, "damaged"), (Sketch(["a"]).fit(), "no model"):
        with pytest.raises(InputError, match=why):
            snapshot.contrast({"intercept": 1})
        with pytest.raises(InputError, match=why):
            snapshot.predict_interval([0, 0])


@pytest.mark.parametrize(
    ("weights", "why"),
    [({"z": 1}, "no coefficient 'z'.*'a'"), ({"a": 0}, "not 0"), ({"a": np.nan}, "finite"), ("a - b", "a dict")],
)
def test_a_bad_contrast_is_refused(weights, why):
    with pytest.raises(InputError, match=why):
        fitted(policies("squared", 50), "squared").contrast(weights)


def test_quality_is_that_of_the_fitted_rows():
    model = fitted(rows := policies("squared", 50), "squared")
    assert model.quality["mean_absolute_error"] == pytest.approx(np.abs(model.predict(rows) - rows.y).mean())
    assert Sketch(["a"]).fit().quality is None


@pytest.mark.slow
def test_questions_import_numpy_alone():
    model = fitted(policies("poisson", 300), "poisson", robust_errors=True)
    questions = "model.covariance, model.contrast({'a': 1}, sequential=True), model.predict_interval({'a': 1, 'b': 2})"
    program = f"""if True:
        import sys
        sys.modules.update(dict.fromkeys(["scipy", "numba", "pandas", "pyarrow", "msgspec", "fastavro", "apache_beam"]))
        import sketchfit
        model = sketchfit.Snapshot.from_json(sys.stdin.read())
        print({questions})"""
    given = json.dumps(model.fields)
    ended = subprocess.run([sys.executable, "-c", program], input=given, capture_output=True, text=True, cwd=ROOT)
    assert ended.stdout == " ".join(map(str, eval(questions))) + "\n", ended.stderr
