import numpy as np
import pytest
import statsmodels.api as sm
from sklearn import metrics

from sketchfit._regression.model import fit_rows, fit_sketch
from sketchfit._regression.options import FitOptions
from tests.tables import generate, parameters_of, sketch_of


def fitted(features, targets, options, weights=None, **settings):
    return fit_sketch(sketch_of(features, targets, weights, logistic=options.logistic, **settings), options).to_dict()


def oracle_errors(features, targets, options, weights=None):
    design = sm.add_constant(features)
    if options.logistic:
        return sm.GLM(targets, design, sm.families.Binomial(), freq_weights=weights).fit(tol=1e-13).bse
    return sm.QuantReg(targets, design).fit(options.quantile or 0.5).bse


@pytest.mark.parametrize("weights", [None, 1.0 + np.arange(1500) % 4])
def test_logistic_standard_errors_are_those_of_statsmodels(weights):
    features, labels = generate("lognormal", True, 1500, 3)
    model = fitted(features * [1e3, 1, 1e-3], labels, FitOptions(), weights)
    expected = oracle_errors(features * [1e3, 1, 1e-3], labels, FitOptions(), weights)
    assert parameters_of(model["standard_errors"]) == pytest.approx(expected, rel=1e-6)
    assert parameters_of(model["sketch_errors"]).tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize("options", [FitOptions("l1"), FitOptions("quantile", 0.25)])
def test_quantile_standard_errors_are_those_of_statsmodels(options):
    rows = generate("normal", False, 3000, 3)
    errors = parameters_of(fitted(*rows, options)["standard_errors"])
    assert errors == pytest.approx(oracle_errors(*rows, options), rel=0.01)


@pytest.mark.parametrize("options", [FitOptions(), FitOptions("l1")])
def test_standard_errors_from_a_sketch_are_those_of_all_rows(options):
    rows = generate("normal", options.logistic, 40_000, 3)
    model = fitted(*rows, options)
    assert not model["exact"]
    assert parameters_of(model["standard_errors"]) == pytest.approx(oracle_errors(*rows, options), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("options", [FitOptions(l2=0.1), FitOptions(variance_penalty=1), FitOptions("l1", l2=0.3)])
def test_penalised_standard_errors_are_the_spread_over_new_data(options):
    features, targets = generate("normal", options.logistic, 150 * 500, 2)
    models = [fitted(features[at::150], targets[at::150], options) for at in range(150)]
    spread = np.std([parameters_of(model) for model in models], axis=0)  # to within 6%
    assert np.mean([parameters_of(model["standard_errors"]) for model in models], 0) == pytest.approx(spread, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("options", [FitOptions(), FitOptions("l1"), FitOptions("l1", estimator="paper")])
def test_sketch_errors_have_the_size_of_the_actual_errors(options):
    """The root mean square of 200 standard scores is 1 ± 0.05."""
    rows = generate("normal", options.logistic, 20_000, 4)
    truth, models = fit_rows(*rows, options), [fitted(*rows, options, buckets=1024, seed=seed) for seed in range(40)]
    scores = [(parameters_of(model) - truth) / parameters_of(model["sketch_errors"]) for model in models]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


@pytest.mark.parametrize(("data", "options"), [("cauchy", FitOptions("l1")), ("rare_flags", FitOptions())])
def test_an_error_that_rests_on_few_rows_is_widened_or_withheld(data, options):
    features, targets = generate(data, options.logistic, 100_000, 8)
    rows = features + np.random.default_rng(0).normal(size=(len(targets), 1)) * (np.arange(8) == 0), targets  # no cells
    truth, models = fit_rows(*rows, options), [fitted(*rows, options, buckets=1024, seed=seed) for seed in range(12)]
    scores = np.array([(parameters_of(model) - truth) / parameters_of(model["sketch_errors"]) for model in models])
    given = np.isfinite(scores)
    assert 0.3 < given.mean() < 1 and (np.abs(scores[given]) < 1.96).mean() > 0.9
    for model, known in zip(models, given, strict=True):
        assert known.all() or {"thin_sample", "separable"} & {warning["code"] for warning in model["warnings"]}


def test_logistic_quality_is_that_of_scikit_learn():
    features, labels = generate("normal", True, 900, 2)
    features, weights = features.round(), 1.0 + np.arange(900) % 3  # with ties
    model = fitted(features, labels, FitOptions(), weights)
    chances = 1 / (1 + np.exp(-sm.add_constant(features) @ parameters_of(model)))
    constant = np.full(900, np.average(labels, weights=weights))
    assert model["quality"] == {
        "in_sample": True,
        "loss": pytest.approx(metrics.log_loss(labels, chances, sample_weight=weights)),
        "intercept_only_loss": pytest.approx(metrics.log_loss(labels, constant, sample_weight=weights)),
        "auc": pytest.approx(metrics.roc_auc_score(labels, chances, sample_weight=weights)),
        "mean_absolute_error": None,
        "weight": weights.sum(),
        "constant": pytest.approx(
            np.log(np.average(labels, weights=weights) / np.average(1 - labels, weights=weights))
        ),
    }


@pytest.mark.parametrize(("rows", "tolerance"), [(901, 1e-9), (40_001, 0.08)])
def test_quantile_quality_is_that_of_scikit_learn(rows, tolerance):
    features, targets = generate("normal", False, rows, 2)
    model = fitted(features, targets, FitOptions("quantile", 0.7))
    predictions, constant = sm.add_constant(features) @ parameters_of(model), np.full(rows, np.quantile(targets, 0.7))
    assert model["quality"] == {
        "in_sample": True,
        "loss": pytest.approx(metrics.mean_pinball_loss(targets, predictions, alpha=0.7), tolerance),
        "intercept_only_loss": pytest.approx(metrics.mean_pinball_loss(targets, constant, alpha=0.7), tolerance),
        "auc": None,
        "mean_absolute_error": pytest.approx(metrics.mean_absolute_error(targets, predictions), tolerance),
        "constant": pytest.approx(constant[0], abs=tolerance),
    }
