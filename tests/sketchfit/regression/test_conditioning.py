"""Nearly collinear features and extreme offsets get their best fit, or a warning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from sketchfit import Sketch
from sketchfit._regression.options import FitOptions, loss_of
from tests.datasets import FOLDER
from tests.sketchfit.regression.test_least_squares import rational
from tests.tables import parameters_of

FILIP = FOLDER.parent / "cases/fits/ill-conditioned-fit/filip.csv"


def fitted(features, targets, repeats=1, **options):
    """With 24 buckets, any window of more than a few hundred rows is fitted from its moments."""
    names = [f"x{at}" for at in range(features.shape[1])]
    sketch = Sketch(names, loss=options.setdefault("loss", "squared"), buckets=24 if repeats > 1 else None)
    sketch.insert(np.tile(features, (repeats, 1)), np.tile(targets, repeats))
    return sketch.fit(**options)


def powers(first, span, degree, rows=120):
    """The powers of a variable, an orthogonal basis of the same polynomials, and a wave with noise."""
    place = np.arange(rows) / rows
    wave = np.sin(6 * place) + np.random.default_rng(0).normal(0, 0.3, rows)
    basis = np.polynomial.legendre.legvander(2 * place - 1, degree)
    return (first + span * place)[:, None] ** np.arange(1, degree + 1), basis, wave


@pytest.mark.parametrize("repeats", [1, 10], ids=["rows", "moments"])
@pytest.mark.parametrize("case", [(2015, 10, 3), (-9, 6, 10), (0, 1, 12)], ids=str)
def test_least_squares_on_powers_is_that_of_rational_arithmetic(case, repeats):
    features, _, targets = powers(*case)
    best, errors, loss = rational(features, targets, np.full(len(targets), float(repeats)))
    model = fitted(features, targets, repeats)
    assert (model.exact, model.warnings, model.fields["moments"]["used"]) == (True, {}, repeats > 1)
    assert parameters_of(model.fields) == pytest.approx(best, rel=1e-4)
    assert parameters_of(model.fields["standard_errors"]) == pytest.approx(errors, rel=1e-4)
    assert model.fields["quality"]["loss"] == pytest.approx(loss, rel=1e-6)


@pytest.mark.skipif(not FILIP.exists(), reason="NIST's Filip set is not beside SKETCHFIT_DATA")
@pytest.mark.parametrize("repeats", [1, 10], ids=["rows", "moments"])
def test_nists_filip_has_its_certified_values(repeats):
    rows = pd.read_csv(FILIP)
    model = fitted(rows.x.to_numpy()[:, None] ** np.arange(1, 11), rows.y.to_numpy(), repeats)
    assert (model.exact, model.warnings) == (True, {})
    assert parameters_of(model.fields)[[0, 1, -1]] == pytest.approx([-1467.4896142, -2772.1795919, -4.0296252508e-05])
    assert 2 * len(rows) * model.fields["quality"]["loss"] == pytest.approx(0.000795851382)
    assert repeats > 1 or model.standard_errors["intercept"] == pytest.approx(298.084530995537)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "gamma", "l1"])
def test_every_loss_reaches_the_optimum_of_a_cubic_in_the_year(loss):
    features, basis, wave = powers(2015, 10, 3, 400)
    targets = {"logistic": 1.0 * (wave > 0), "poisson": np.exp(wave).round(), "gamma": np.exp(wave), "l1": wave}[loss]
    families = sm.families
    family = {"logistic": families.Binomial(), "poisson": families.Poisson()}.get(loss)
    if loss == "l1":
        best = sm.QuantReg(targets, basis).fit(p_tol=1e-12, max_iter=9999)
    else:
        best = sm.GLM(targets, basis, family or families.Gamma(families.links.Log())).fit(tol=1e-13)
    model, losses = fitted(features, targets, loss=loss), loss_of(FitOptions(loss)).values
    linear = np.column_stack([np.ones(len(wave)), features]).astype(np.longdouble) @ parameters_of(model.fields)
    assert (model.exact, model.warnings) == (True, {})
    assert losses(linear.astype(float), targets).mean() == pytest.approx(losses(basis @ best.params, targets).mean())


@pytest.mark.parametrize("repeats", [1, 10], ids=["rows", "moments"])
def test_powers_that_doubles_cannot_tell_apart_are_named_and_not_exact(repeats):
    features, _, targets = powers(20.15, 0.1, 6)
    model = fitted(features, targets, repeats)
    assert not model.exact and "x5" in model.warnings["ill_conditioned"]


def with_offset(offset):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=200), "y": rng.poisson(2, 200), "o": np.append(offset, np.zeros(199))})
    (sketch := Sketch(["x"], loss="poisson", offset_field="o")).insert(rows)
    return rows, sketch.fit(robust_errors=True)


@pytest.mark.parametrize("offset", [-800, 40, 800, 1e6])
def test_a_huge_offset_gets_the_best_fit_or_a_reason(offset):
    rows, model = with_offset(offset)
    if model.status == "failed":
        assert "offsets" in model.warnings["failed"] and not model.exact
    elif "not_converged" not in model.warnings:
        gaps = rows.y - np.exp(model.intercept + model.coefficients["x"] * rows.x + rows.o)
        assert [gaps.sum(), gaps @ rows.x] == pytest.approx([0, 0], abs=1e-5 * rows.y.sum())
    assert model.status == "ok" or offset > 800


@pytest.mark.parametrize("repeats", [1, 10], ids=["rows", "moments"])
def test_a_power_with_few_digits_is_kept_with_a_warning(repeats):
    features, basis, _ = powers(1.99, 0.035, 5)
    targets = basis[:, -1] + np.random.default_rng(0).normal(0, 0.3, len(basis))
    model, least = fitted(features, targets, repeats), sm.OLS(targets, basis).fit().ssr
    assert ((model.predict(features) - targets) ** 2).sum() == pytest.approx(least, rel=1e-3)
    assert not model.exact and [*model.warnings] == ["ill_conditioned"]


@pytest.mark.parametrize(("offset", "is_told"), [(1e11, False), (1e14, True)])
def test_a_large_window_warns_of_a_spread_that_its_sums_lose(offset, is_told):
    rng = np.random.default_rng(0)
    (sketch := Sketch(["x", "z"], buckets=200)).insert(
        np.array([offset, 0]) + rng.normal(size=(5000, 2)), rng.integers(2, size=5000)
    )
    assert ("large_offset" in sketch.fit().warnings) == is_told
