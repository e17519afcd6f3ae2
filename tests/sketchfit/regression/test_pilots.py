"""Fits with a pilot, on sketches of a quarter of the usual size. tests/benchmarks/accuracy.py has the real figures."""

import json
from dataclasses import replace

import numpy as np
import pytest

from sketchfit._regression.model import analyse, fit_rows, fit_sketch, mean_loss
from sketchfit._regression.options import FitOptions
from sketchfit._regression.pilots import pilot_of
from sketchfit._sketch.rows import ADD
from tests.sketchfit.regression.test_odd_data import odd_case
from tests.tables import USELESS, analysis_of, generate, inserts, parameters_of, sketch_of, without_moments

MODELS = [
    FitOptions(),
    FitOptions(l2=0.05),
    FitOptions(variance_penalty=0.5),
    FitOptions("l1"),
    FitOptions("quantile", 0.9, l2=0.05),
]


def excess_loss(rows, options, weights=None):
    least = mean_loss(*rows, options, fit_rows(*rows, options, weights), weights)
    return lambda analysis: mean_loss(*rows, options, parameters_of(vars(analysis.model)), weights) - least


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", MODELS)
def test_each_pass_removes_most_of_the_excess_loss(options, weighted):
    rows = generate("student", options.logistic, 60_000, 5)
    weights = np.random.default_rng(0).exponential(0.01, 60_000) if weighted else None
    excess, found = excess_loss(rows, options, weights), []
    for seed in range(3):
        passes = [analysis_of(*rows, options, weights, buckets=1024, seed=seed)]
        for _ in range(2):
            pilot = pilot_of(passes[-1], "before", same_rows=True)
            passes.append(analysis_of(*rows, options, weights, pilot, buckets=1024, seed=seed))
        assert len({each.model.sketch["digest"] for each in passes}) == 1
        found.append(list(map(excess, passes)))
    first, second, third = np.median(found, axis=0)
    assert second < first / 10 and third < first / 100


@pytest.mark.parametrize("way", USELESS)
@pytest.mark.parametrize("options", [FitOptions(), FitOptions("l1")])
@pytest.mark.slow
def test_a_useless_pilot_does_no_harm(options, way):
    rows = generate("rare_flags", options.logistic, 40_000, 6)
    rows[0][:, 0] = np.random.default_rng(0).normal(size=40_000) + rows[0][:, 0]
    pilot, excess = (
        pilot_of(analysis_of(*USELESS[way](rows[0][:5000], rows[1][:5000]), options), way),
        excess_loss(rows, options),
    )
    with_it, without = (
        [excess(analysis_of(*rows, options, pilot=each, buckets=1024, seed=seed)) for seed in range(9)]
        for each in (pilot, None)
    )
    assert np.median(with_it) < 1.1 * np.median(without) and max(with_it) < 2 * max(without)


@pytest.mark.parametrize("options", [FitOptions(), FitOptions("l1")])
def test_sketch_errors_have_the_size_of_the_actual_errors(options):
    """The root mean square of 150 standard scores is 1 ± 0.06."""
    features, targets = generate("normal", options.logistic, 42_000, 4)
    rows, pilot = (features[2000:], targets[2000:]), pilot_of(analysis_of(features[:2000], targets[:2000], options), "")
    models = [vars(analysis_of(*rows, options, pilot=pilot, buckets=1024, seed=seed).model) for seed in range(30)]
    truth = fit_rows(*rows, options)
    scores = [(parameters_of(model) - truth) / parameters_of(model["sketch_errors"]) for model in models]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_a_tiny_sketch_error_is_not_understated():
    """With a pilot this good, what is left is how far the weights fall short of their totals."""
    rows, options, scores = generate("normal", True, 40_000, 4), FitOptions(), []
    pilot, best = pilot_of(analysis_of(*rows, options, buckets=4096), "", same_rows=True), fit_rows(*rows, options)
    for seed in range(8):
        model = analysis_of(*rows, options, pilot=pilot, buckets=1024, seed=seed).model
        scores.append((parameters_of(vars(model)) - best) / parameters_of(model.sketch_errors))
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 2


def test_a_model_names_its_pilot_or_says_why_it_had_none():
    rows, options = generate("normal", True, 4000, 2), FitOptions()
    pilot = pilot_of(analysis_of(*rows, options), "yesterday")
    guided, plain = (sketch_of(*rows, pilot=each, buckets=96) for each in (pilot, None))
    assert fit_sketch(guided, options).pilot == {
        "used": True,
        "source": "yesterday",
        "digest": pilot.digest,
        "reason": None,
    }
    (added := guided.copy()).apply(replace(inserts(rows[0][:1] * 0, rows[1][:1]), signs=np.array([ADD], np.int8)))
    for sketch, reason in [(plain, "no pilot"), (added, "add events"), (guided + plain - plain, "different pilots")]:
        model = fit_sketch(sketch, options)
        assert not model.pilot["used"] and reason in model.pilot["reason"]
        unguided = without_moments(plain) if sketch is added else plain
        assert model.coefficients == fit_sketch(unguided, options).coefficients
    assert "none is needed" in fit_sketch(sketch_of(*rows, pilot=pilot), options).pilot["reason"]


@pytest.mark.slow
def test_no_mixture_of_odd_columns_and_pilots_fails():
    used = 0
    for seed in range(150):
        sketch, options = odd_case(seed)
        pilot = pilot_of(analyse(sketch, options), "", same_rows=seed % 2 == 0)
        model = fit_sketch(odd_case(seed, pilot)[0], options)
        json.dumps(model.to_dict(), allow_nan=False)
        assert model.status == fit_sketch(sketch, options).status, seed
        used += model.pilot["used"]
    assert used > 10
