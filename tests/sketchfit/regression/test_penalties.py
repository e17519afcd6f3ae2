"""Squared loss, the lasso and standardised penalties, against scikit-learn and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import ElasticNet, LogisticRegression, QuantileRegressor, Ridge
from sklearn.preprocessing import StandardScaler

from sketchfit._regression import problem
from sketchfit._regression.model import analyse, fit_rows, mean_loss
from sketchfit._regression.options import FitOptions
from sketchfit._regression.pilots import pilot_of
from tests.tables import analysis_of, generate, parameters_of, sketch_of, without_moments


def table(logistic, seed, rows=400):
    """Correlated columns in different units, of which half mean nothing."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, 6)) + rng.normal(size=(rows, 1))
    signal = features[:, :3] @ [1, -1, 0.3] + (rng.logistic(size=rows) if logistic else rng.standard_t(4, rows))
    return features * [1, 3, 0.5, 1, 2, 1] + [0, 2, 0, -1, 0, 0], 1.0 * (signal > 0) if logistic else signal


def oracle(options, total):
    both = options.lasso + options.l2
    if options.logistic:
        return LogisticRegression(
            C=1 / (both * total),
            l1_ratio=options.lasso / both,
            solver="saga",
            tol=1e-12,
            max_iter=10**5,
            random_state=0,
        )
    if options.squared:
        return (
            ElasticNet(both, l1_ratio=options.lasso / both, tol=1e-14, max_iter=10**6)
            if options.lasso
            else Ridge(both * total)
        )
    return QuantileRegressor(quantile=options.quantile or 0.5, alpha=options.lasso / (1 if options.quantile else 2))


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    "given",
    [
        {"loss": "squared", "l2": 0.3},
        {"loss": "squared", "lasso": 0.15},
        {"loss": "squared", "lasso": 0.25, "l2": 0.1},
        {"loss": "logistic", "l2": 0.05},
        {"loss": "logistic", "lasso": 0.03},
        {"loss": "logistic", "lasso": 0.03, "l2": 0.05},
        {"loss": "l1", "lasso": 0.1},
        {"loss": "quantile", "quantile": 0.8, "lasso": 0.04},
    ],
    ids=str,
)
def test_an_exact_window_matches_scikit_learn(given, standardize):
    options = FitOptions(**given, standardize=standardize)
    for seed in range(2):
        (features, targets), weights = (
            table(options.logistic, seed),
            np.random.default_rng(seed).uniform(1, 1 + seed, 400),
        )
        scaler = StandardScaler(with_mean=standardize, with_std=standardize).fit(features, sample_weight=weights)
        theirs = oracle(options, weights.sum()).fit(scaler.transform(features), targets, weights)
        slopes = theirs.coef_.ravel() / (scaler.scale_ if standardize else 1)
        model = analysis_of(features, targets, options, weights).model
        ours = parameters_of(vars(model))
        assert ours == pytest.approx(
            [np.ravel(theirs.intercept_)[0] - standardize * slopes @ np.average(features, 0, weights), *slopes],
            abs=1e-6,
        )
        assert (
            list(ours[1:] == 0) == list(abs(slopes) < 1e-12) == list(np.isnan(parameters_of(model.standard_errors)[1:]))
        )
        assert (ours == 0).any() == bool(options.lasso)


def test_least_squares_and_its_errors_match_statsmodels():
    features, targets = table(False, 0)
    features = features * [1e6, 1, 1e-3, 1, 1, 1] + [0, 1e5, 0, 0, 0, 0]
    model, theirs = (
        analysis_of(features, targets, FitOptions("squared")).model,
        sm.OLS(targets, sm.add_constant(features)).fit(method="qr"),
    )
    assert parameters_of(vars(model)) == pytest.approx(theirs.params, rel=1e-6)
    assert parameters_of(model.standard_errors) == pytest.approx(theirs.bse, rel=1e-6)
    assert model.quality["loss"] == pytest.approx(theirs.ssr / 800)


@pytest.mark.parametrize("loss", ["logistic", "squared", "l1"])
def test_no_step_improves_a_fit_with_both_penalties_on_dependent_columns_or_few_rows(loss):
    for rows, l2 in ((400, 0.1), (400, 0), (5, 0)):
        (features, targets), options = table(loss == "logistic", 3, rows), FitOptions(loss, lasso=0.02, l2=l2)
        features = np.column_stack([features, features[:, 0], features[:, 0] - features[:, 1], np.ones(rows)])
        best = fit_rows(features, targets, options)
        steps = [*np.eye(10), *np.random.default_rng(0).normal(size=(50, 10)), np.eye(10)[1] - np.eye(10)[7]]
        nearby = [mean_loss(features, targets, options, best + size * step) for step in steps for size in (-1e-4, 1e-4)]
        assert min(nearby) > mean_loss(features, targets, options, best) - 1e-9


@pytest.mark.parametrize("loss", ["logistic", "squared", "l1"])
def test_many_categories_are_fitted_as_a_sparse_matrix_to_the_same_model(loss, monkeypatch):
    rng, (features, targets) = np.random.default_rng(0), table(loss == "logistic", 0, rows=3000)
    features, options = (
        np.column_stack([features[:, :2], np.eye(80)[rng.integers(0, 80, 3000)]]),
        FitOptions(loss, l2=0.01),
    )
    assert not isinstance(problem.compact(features), np.ndarray)
    sparse = fit_rows(features, targets, options)
    monkeypatch.setattr(problem, "_SPARSE_SHARE", 0)
    assert sparse == pytest.approx(fit_rows(features, targets, options), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"loss": "squared"},
        {"loss": "squared", "lasso": 0.1, "standardize": True},
        {"lasso": 0.01},
        {"loss": "l1", "lasso": 0.05},
    ],
    ids=str,
)
def test_a_large_window_of_heavy_rows_is_near_the_optimum_and_nearer_with_a_pilot(given):
    options = FitOptions(**given)
    rows = generate("student", options.logistic, rows=60_000, width=6)
    earlier = without_moments if options.squared else lambda sketch: sketch  # with them, least squares is exact
    first = analyse(earlier(sketch_of(*rows, logistic=options.logistic)), options)
    pilot = pilot_of(first, "", same_rows=True)
    second = analyse(earlier(sketch_of(*rows, pilot=pilot, logistic=options.logistic)), options)
    best = fit_rows(*rows, options)
    one, two = (
        mean_loss(*rows, options, parameters_of(vars(each.model))) / mean_loss(*rows, options, best)
        for each in (first, second)
    )
    assert not first.model.exact and one < 1.01 and two - 1 < (one - 1) / 4
    assert np.nanmax(abs(parameters_of(vars(first.model)) - best) / parameters_of(first.model.sketch_errors)) < 4.5
