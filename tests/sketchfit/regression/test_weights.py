"""One pass over weighted rows, and what moments gain. tests/benchmarks/accuracy.py has the real figures."""

import numpy as np
import pytest

from sketchfit._regression.model import fit_rows, fit_sketch, mean_loss
from sketchfit._regression.options import FitOptions
from tests.tables import generate, parameters_of, sketch_of, without_moments


def codes(model):
    return [warning["code"] for warning in model.warnings]


@pytest.mark.parametrize("spread", [0, 2])
def test_moments_remove_most_of_the_excess_logistic_loss(spread):
    rows, options = generate("normal", True, 60_000, 5), FitOptions()
    weights = np.random.default_rng(0).lognormal(0, spread, 60_000) if spread else None
    least, found = mean_loss(*rows, options, fit_rows(*rows, options, weights), weights), []
    for seed in range(7):
        sketch = sketch_of(*rows, weights, buckets=1024, seed=seed)
        models = (fit_sketch(each, options) for each in (sketch, without_moments(sketch)))
        found.append([mean_loss(*rows, options, parameters_of(vars(each)), weights) - least for each in models])
    ours, older = np.median(found, axis=0)
    assert ours < older / 2


def test_a_huge_rate_is_not_given_an_ordinary_weight():
    """Each rare event counts 1, over an exposure that may be a day."""
    rng, options = np.random.default_rng(0), FitOptions("quantile", 0.97)
    features, exposures = rng.normal(size=(80_000, 3)), np.minimum(10 ** rng.uniform(-2.5, 0.7, 80_000), 1)
    rates = (rng.random(80_000) < 0.05 * np.exp(features[:, 0] / 3)) / exposures
    shares = []
    for seed in range(5):
        sketch = sketch_of(features, rates, exposures, logistic=False, buckets=2048, seed=seed)
        models = [fit_sketch(each, options) for each in (sketch, without_moments(sketch))]
        true = [mean_loss(features, rates, options, parameters_of(vars(each)), exposures) for each in models]
        shares.append([each.quality["loss"] / loss for each, loss in zip(models, true, strict=True)])
    ours, older = np.median(shares, axis=0)
    assert 0.8 < ours < 1.25 and older > 2


def test_weights_that_a_few_rows_carry_get_a_warning():
    rows, rng = generate("normal", False, 40_000, 5), np.random.default_rng(0)
    uneven, even = (
        fit_sketch(sketch_of(*rows, rng.lognormal(0, spread, 40_000), logistic=False, buckets=1024), FitOptions("l1"))
        for spread in (5, 0.5)
    )
    assert "uneven_weights" in codes(uneven) and not codes(even)


def test_a_model_that_is_no_better_than_a_constant_gets_a_warning():
    features, targets = generate("normal", False, 20_000, 12)
    noise, options = np.random.default_rng(0).normal(size=20_000), FitOptions("l1")
    warned = [
        [
            "no_better_than_constant"
            in codes(fit_sketch(sketch_of(features, each, logistic=False, buckets=1024, seed=seed), options))
            for seed in range(9)
        ]
        for each in (noise, targets)
    ]
    assert sum(warned[0]) >= 7 and not any(warned[1])
    exact = fit_sketch(sketch_of(features, targets, logistic=False), FitOptions("squared", lasso=100))
    assert codes(exact) == ["no_better_than_constant"]


def test_a_feature_too_small_for_logistic_moments_is_fitted_without_them():
    features, labels = generate("normal", True, 20_000, 2)
    sketch = sketch_of(features * [1, 1e-9], labels, buckets=300)
    model = fit_sketch(sketch, FitOptions())
    assert "varies by less" in model.moments["reason"]
    assert model.coefficients == fit_sketch(without_moments(sketch), FitOptions()).coefficients
