"""The default estimator, on windows too large to be exact. The seeds are fixed, and each limit has room to spare."""

import numpy as np
import pytest

from sketchfit._regression.estimators.recover import recover
from sketchfit._regression.model import fit_rows, fit_sketch, mean_loss
from sketchfit._regression.options import FitOptions
from sketchfit._regression.reading.tables import read
from tests.tables import generate, paper_synthetic, parameters_of, sketch_of, without_groups, without_moments


def median_ratio(features, targets, options, weights=None, buckets=1024):
    best = mean_loss(features, targets, options, fit_rows(features, targets, options, weights), weights)
    losses = []
    for seed in range(3):
        sketch = sketch_of(features, targets, weights, logistic=options.logistic, buckets=buckets, seed=seed)
        model = fit_sketch(without_groups(sketch), options).to_dict()  # cells would make some exact
        assert not model["exact"]
        losses.append(mean_loss(features, targets, options, parameters_of(model), weights))
    return np.median(losses) / best


@pytest.mark.parametrize("data", ["student", "rare_flags", "outliers"])
@pytest.mark.parametrize("options", [FitOptions(), FitOptions("l1"), FitOptions("quantile", 0.8)])
def test_the_loss_is_near_the_optimum(data, options):
    assert median_ratio(*generate(data, options.logistic, 40_000, 5), options) < 1.02


@pytest.mark.parametrize("options", [FitOptions(), FitOptions("l1")])
def test_weights_decide_between_two_populations(options):
    features, targets = generate("normal", options.logistic, 40_000, 3)
    favoured = np.arange(40_000) % 4 == 0
    features[favoured] *= -1
    weights = np.where(favoured, 30, 1) * np.random.default_rng(0).exponential(size=40_000)
    assert median_ratio(features, targets, options, weights, buckets=2048) < 1.02


def test_a_few_heavy_rows_that_decide_the_optimum_are_found():
    assert median_ratio(*paper_synthetic(10_000, 30), FitOptions()) < 1.01


def test_a_giant_in_the_sample_does_not_hide_the_other_heavy_rows():
    features, targets = generate("normal", False, 40_000, 2)
    numbered = read(sketch_of(np.c_[:40_000], targets, logistic=False, buckets=1024).buckets())
    sampled = numbered.tables[0].sample[:, 0].astype(int)
    features[sampled[0], 0], features[np.setdiff1d(np.arange(40_000), sampled)[:10], 0] = 1e12, 1e4
    problem = recover(
        read(sketch_of(features, targets, logistic=False, buckets=1024).buckets()), FitOptions("l1")
    ).problem
    assert problem.weights[np.abs(problem.design[:, 1] - 1e4) < 100].sum() == pytest.approx(10, abs=1)
    assert problem.weights[problem.design[:, 1] > 1e11].sum() == pytest.approx(1)


def test_the_weighted_rows_have_the_count_and_the_mean_of_each_class():
    features, labels = generate("normal", True, 40_000, 4)
    problem = recover(read(sketch_of(features, labels, buckets=1024).buckets()), FitOptions()).problem
    for label in (0, 1):
        ours = problem.where(problem.targets == label)
        expected = [(labels == label).sum(), *features[labels == label].sum(axis=0)]
        assert ours.weights @ ours.design == pytest.approx(expected, abs=10)  # an unadjusted sample is off by 500


@pytest.mark.parametrize("options", [FitOptions(), FitOptions("l1")])
def test_the_units_of_a_column_do_not_matter(options):
    features, targets = generate("student", options.logistic, 40_000, 3)
    scales = np.array([1e11, 1e-6, 1])
    plain, scaled = (
        parameters_of(fit_sketch(sketch_of(values, targets, logistic=options.logistic), options).to_dict())[1:]
        for values in (features, features * scales + [1e12, 0, 1e6])
    )
    assert scaled * scales == pytest.approx(plain, abs=1e-4)


def test_input_that_was_read_twice_gives_nearly_the_same_fit():
    sketch = sketch_of(*generate("normal", True, 40_000, 3))
    once, twice = (fit_sketch(each, FitOptions()).to_dict() for each in (without_moments(sketch), sketch + sketch))
    assert [warning["code"] for warning in twice["warnings"]] == ["duplicate_ids"]
    assert (np.abs(parameters_of(twice) - parameters_of(once)) < 2 * parameters_of(once["sketch_errors"])).all()


def test_a_small_sample_is_flagged():
    model = fit_sketch(sketch_of(*generate("normal", True, 5000, 20), buckets=90), FitOptions()).to_dict()
    assert "small_sample" in [warning["code"] for warning in model["warnings"]]
