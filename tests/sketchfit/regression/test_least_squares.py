"""Least squares on a large window, against rational arithmetic and scikit-learn."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import ElasticNet

from sketchfit._regression.inference.evaluation import evaluate
from sketchfit._regression.model import analyse, fit_sketch
from sketchfit._regression.options import FitOptions, loss_of
from sketchfit._sketch.rows import ADD
from tests.tables import generate, inserts, parameters_of, sketch_of, without_moments

SQUARED = FitOptions("squared")


def rational(features, targets, weights=None, l2=0):
    """The parameters, their standard errors without a ridge, and the mean loss."""
    exactly = np.frompyfunc(Fraction, 1, 1)
    rows, weights = exactly(np.column_stack([np.ones(len(targets)), features, targets])), exactly(weights)
    moments, width = (rows.T * weights) @ rows, 1 + features.shape[1]
    total = moments[0, 0]
    ridge = np.diag([0, *[Fraction(l2) * total] * (width - 1)])
    table = np.hstack([moments[:width, :width] + ridge, moments[:width, width:], exactly(np.eye(width))])
    for at in range(width):
        table[at] /= table[at, at]
        table -= np.outer(table[:, at] * (np.arange(width) != at).astype(int).astype(object), table[at])
    direction = np.append(best := table[:, width], -1)
    squares = direction @ moments @ direction
    variances = table[:, width + 1 :].diagonal() * squares / (total - width)
    return best.astype(float), np.sqrt(variances.astype(float)), float(squares / total / 2)


def large(features, targets, weights=None):
    return sketch_of(features, targets, weights, logistic=False, buckets=24)


def codes(model):
    return [warning["code"] for warning in model.warnings]


def assert_exact(model, expected, errors=True):
    assert model.exact and model.moments["used"] and not model.warnings and model.sketch_error_ratio == 0
    assert not parameters_of(model.sketch_errors).any()
    assert parameters_of(vars(model)) == pytest.approx(expected[0], rel=1e-9)
    assert not errors or parameters_of(model.standard_errors) == pytest.approx(expected[1], rel=1e-9)
    assert model.quality["loss"] == pytest.approx(expected[2], rel=1e-9)


@pytest.mark.parametrize("l2", [0, 0.5])
@pytest.mark.parametrize("weighted", [False, True])
def test_epoch_seconds_of_one_minute_with_deletes_and_heavy_tails(weighted, l2):
    rng = np.random.default_rng(0)
    features, targets = generate("cauchy", False, 900, 3)
    features[:, 0] = 1.7e9 + rng.uniform(0, 60, 900)
    targets = targets + (features[:, 0] - 1.7e9) / 7 + 1e6
    weights = 10 ** rng.uniform(-2, 3, 900) if weighted else None
    sketch, rows = large(features, targets, weights), inserts(features, targets, weights)
    sketch.apply(replace(rows, signs=-rows.signs)[600:])
    expected = rational(features[:600], targets[:600], weights[:600] if weighted else np.ones(600), l2)
    assert_exact(fit_sketch(sketch, FitOptions("squared", l2=l2)), expected, errors=not l2)


def test_longleys_data_repeated_past_the_limit():
    longley, repeats = sm.datasets.longley.load_pandas(), 2100
    features, targets = longley.exog.to_numpy(), longley.endog.to_numpy()
    sketch = sketch_of(np.tile(features, (repeats, 1)), np.tile(targets, repeats), logistic=False)
    assert sketch.has_buckets
    assert_exact(fit_sketch(sketch, SQUARED), rational(features, targets, np.full(16, float(repeats))))


def test_a_fit_that_is_all_but_perfect_keeps_its_residuals():
    features, noise = generate("normal", False, 400, 2)
    targets = (features := 1000 * features) @ [3, -2] + 5 + 1e-3 * noise
    assert_exact(fit_sketch(large(features, targets), SQUARED), rational(features, targets, np.ones(400)))


@pytest.mark.parametrize("standardize", [False, True])
def test_the_lasso_is_scikit_learns(standardize):
    features, targets = generate("student", False, 3000, 8)
    features, weights = features * np.geomspace(0.1, 10, 8), np.random.default_rng(0).exponential(size=3000)
    model = fit_sketch(
        large(features, targets, weights), FitOptions("squared", lasso=0.2, l2=0.1, standardize=standardize)
    )
    scales = np.sqrt(np.cov(features.T, aweights=weights, ddof=0).diagonal()) if standardize else 1
    oracle = ElasticNet(0.3, l1_ratio=2 / 3, tol=1e-14, max_iter=10**5).fit(features / scales, targets, weights)
    assert 0 < np.count_nonzero(oracle.coef_) < 8
    assert parameters_of(vars(model)) == pytest.approx([oracle.intercept_, *oracle.coef_ / scales], abs=1e-9)


@pytest.mark.slow
def test_many_categories_and_a_constant_are_collinear_as_in_a_small_window():
    rng = np.random.default_rng(0)
    levels, numbers = np.eye(80)[rng.integers(80, size=3000)], rng.normal(size=(3000, 1))
    features = np.hstack([numbers, levels, np.full((3000, 1), 0.1), numbers * 3])
    targets = features @ rng.normal(size=83) + rng.normal(size=3000)
    ours, small = (
        fit_sketch(each, SQUARED) for each in (large(features, targets), sketch_of(features, targets, logistic=False))
    )
    assert ours.moments["used"] and not small.moments["used"] and ours.warnings == small.warnings != []
    assert parameters_of(vars(ours)) == pytest.approx(parameters_of(vars(small)), abs=1e-9)
    assert parameters_of(ours.standard_errors) == pytest.approx(
        parameters_of(small.standard_errors), rel=1e-9, nan_ok=True
    )


def test_another_models_loss_is_exact_too():
    (features, targets), parameters = generate("cauchy", False, 2000, 2), np.array([0.5, 1, -1])
    analysis = analyse(large(features, targets), SQUARED)
    figures = evaluate(analysis.estimate(), parameters, 2.0, loss_of(SQUARED), analysis.moments)
    assert figures["loss"] == pytest.approx(np.mean((targets - 0.5 - features @ [1, -1]) ** 2) / 2, rel=1e-12)
    assert figures["constant"]["loss"] == pytest.approx(np.mean((targets - 2) ** 2) / 2, rel=1e-12)
    assert figures["sketch_errors"]["loss"] == 0 < figures["sketch_errors"]["mean_absolute_error"]


def test_a_sketch_that_cannot_be_exact_says_why():
    features, targets = generate("normal", False, 3000, 2)
    (added := sketch_of(features, targets, logistic=False, buckets=300)).apply(
        replace(inserts(features[:1], targets[:1]), signs=np.array([ADD], np.int8))
    )
    (wrong := sketch_of(features, targets, logistic=False, buckets=300)).apply(
        replace(inserts(np.array([[500.0, 0]]), targets[:1]), signs=np.array([-1], np.int8))
    )
    older = without_moments(sketch_of(features, targets, logistic=False, buckets=300))
    for sketch, cause in [(added, "add events"), (wrong, "deletes do not match"), (older, "release 0.1 or 0.2")]:
        model = fit_sketch(sketch, SQUARED)
        assert model.status == "ok" and not model.exact and model.sketch_error_ratio != 0
        assert cause in model.moments["reason"] and cause in model.warnings[codes(model).index("no_moments")]["message"]


def test_weights_of_zero_leave_it_empty():
    assert fit_sketch(large(*generate("normal", False, 900, 2), np.zeros(900)), SQUARED).status == "empty"
