"""Where the window is exact, each loss agrees with an independent solver."""

import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from sklearn.svm import SVR

from sketchfit._base.errors import InputError
from sketchfit._regression.model import fit_rows, fit_sketch, mean_loss
from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import Problem
from sketchfit._regression.solvers.solve import solve
from tests.tables import generate, parameters_of, sketch_of

ROWS = 601
WEIGHTS = [None, np.random.default_rng(1).exponential(size=ROWS) * (np.arange(ROWS) % 9 > 0)]
EVERY_LOSS = [FitOptions(), FitOptions(variance_penalty=0.5), FitOptions("l1"), FitOptions("quantile", 0.8)]


def exact_fit(features, targets, options, weights=None):
    model = fit_sketch(sketch_of(features, targets, weights, logistic=options.logistic), options).to_dict()
    assert (model["exact"], model["warnings"]) == (True, [])
    return parameters_of(model)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("l2", [0, 0.05])
def test_logistic_agrees_with_scikit_learn(l2, weights):
    features, labels = generate("lognormal", True, ROWS, 4)
    total = ROWS if weights is None else weights.sum()
    oracle = LogisticRegression(C=1 / (l2 * total) if l2 else np.inf, solver="newton-cholesky", tol=1e-12)
    oracle.fit(features, labels, weights)
    expected = [*oracle.intercept_, *oracle.coef_[0]]
    assert exact_fit(features, labels, FitOptions(l2=l2), weights) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("penalty", [0.1, 1, 10])
def test_the_variance_penalty_agrees_with_bfgs_on_the_papers_formula(penalty):
    features, labels = generate("student", True, ROWS, 3)

    def objective(parameters):
        losses = np.logaddexp(0, (1 - 2 * labels) * (parameters[0] + features @ parameters[1:]))
        return losses.mean() + penalty / 2 * losses.var()

    expected = optimize.minimize(objective, np.zeros(4), jac="3-point", options={"gtol": 1e-10}).x
    assert exact_fit(features, labels, FitOptions(variance_penalty=penalty)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("options", [FitOptions("l1"), FitOptions("quantile", 0.1), FitOptions("quantile", 0.97)])
def test_l1_and_quantile_agree_with_highs(options, weights):
    features, targets = generate("student", False, ROWS, 4)
    oracle = QuantileRegressor(quantile=options.quantile or 0.5, alpha=0).fit(features, targets, weights)
    assert exact_fit(features, targets, options, weights) == pytest.approx([oracle.intercept_, *oracle.coef_], abs=1e-6)


def test_l1_with_a_ridge_agrees_with_libsvm():
    features, targets = generate("normal", False, 101, 3)
    options = FitOptions("l1", l2=0.2)
    oracle = SVR(kernel="linear", epsilon=0, C=1 / (0.2 * 101), tol=1e-9).fit(features, targets)
    expected = [*oracle.intercept_, *oracle.coef_[0]]
    assert exact_fit(features, targets, options) == pytest.approx(expected, abs=1e-6)


def test_the_ky_fan_cut_agrees_with_a_linear_program():
    features, targets = generate("student", False, 60, 2)
    problem, levels = Problem.of_rows(features, targets, np.ones(60)), np.repeat([-1, 0], 30)
    fit = solve(problem, FitOptions("l1", estimator="paper", ky_fan=0.2), levels=levels)
    errors = np.abs(targets - fit.predictions)
    # The variables are the parameters, the threshold, and each row's excess.
    rest = sparse.hstack([-(levels[:, None] == 0).astype(float), -sparse.eye(60)])
    limits = sparse.vstack([sparse.hstack([sign * problem.design, rest]) for sign in (1, -1)])
    bounds = [(None, None)] * 3 + [(0, None)] * 61
    oracle = optimize.linprog([0, 0, 0, 6] + [1] * 60, limits, np.concatenate([targets, -targets]), bounds=bounds)
    assert errors[:30].sum() + np.sort(errors[30:])[-6:].sum() == pytest.approx(oracle.fun, rel=1e-8)


@pytest.mark.parametrize("options", EVERY_LOSS)
def test_columns_need_no_scaling(options):
    features, targets = generate("normal", options.logistic, ROWS, 3)
    scales, offsets = np.array([1e11, 1e-6, 1]), np.array([1e12, 0, 1.7e9])
    plain, odd = exact_fit(features, targets, options), exact_fit(features * scales + offsets, targets, options)
    assert odd[1:] * scales == pytest.approx(plain[1:], abs=1e-6)
    assert odd[0] + odd[1:] @ offsets == pytest.approx(plain[0], abs=1e-5)


def test_a_huge_row_on_the_right_side_changes_nothing():
    features, labels = generate("normal", True, ROWS, 3)
    plain = exact_fit(features, labels, FitOptions())
    with_giant = exact_fit(np.vstack([features, [1e14 * np.sign(plain[1]), 0, 0]]), np.append(labels, 1), FitOptions())
    assert with_giant == pytest.approx(plain, abs=1e-6)


def test_the_size_of_an_outlying_target_changes_nothing():
    features, targets = generate("normal", False, ROWS, 3)
    near, far = (exact_fit(features, np.append(targets[:-1], size), FitOptions("l1")) for size in (1e2, 1e14))
    assert far == pytest.approx(near, abs=1e-6)


def test_tied_targets_reach_the_optimal_loss():
    features, labels = generate("rare_flags", True, ROWS, 6)
    oracle, options = QuantileRegressor(alpha=0).fit(features, labels), FitOptions("l1")
    reached = mean_loss(features, labels, options, fit_rows(features, labels, options))
    assert reached == pytest.approx(np.abs(labels - oracle.predict(features)).mean(), rel=1e-8)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"loss": "l2"}, "--loss must be one of"),
        ({"loss": "quantile"}, "needs a --quantile"),
        ({"loss": "quantile", "quantile": 1}, "between 0 and 1"),
        ({"quantile": 0.5}, "needs --loss quantile"),
        ({"l2": float("nan")}, "--l2 must be a finite"),
        ({"loss": "l1", "variance_penalty": 1}, "needs --loss logistic"),
        ({"levels": 2}, "need --estimator paper"),
        ({"estimator": "paper", "ky_fan": 0.5}, "--ky_fan needs --loss l1"),
    ],
)
def test_wrong_options_are_refused_by_name(settings, complaint):
    with pytest.raises(InputError) as refusal:
        FitOptions(**settings)
    assert complaint in refusal.value.for_command and "--" not in str(refusal.value)
