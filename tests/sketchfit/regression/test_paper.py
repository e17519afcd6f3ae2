"""Algorithm 1, and the options that follow the paper."""

import numpy as np
import pytest

from sketchfit._regression.estimators.paper import algorithm_1, shifted_block
from sketchfit._regression.model import fit_rows, fit_sketch, mean_loss
from sketchfit._regression.options import FitOptions
from sketchfit._regression.reading.tables import read
from sketchfit._sketch.shape import Shape
from tests.sketchfit.sketch import twin
from tests.tables import generate, inserts, parameters_of, sketch_of


@pytest.mark.parametrize(("copies", "ratio", "shift"), [(1, 4, False), (3, 4, False), (5, 2, False), (2, 3, True)])
@pytest.mark.parametrize("loss", ["logistic", "l1"])
def test_each_level_is_a_matrix_of_zeros_and_ones_times_the_data(loss, copies, ratio, shift):
    options = FitOptions(loss, estimator="paper", levels=3, random_shift=shift)
    features, targets = generate("student", options.logistic, 1500, 3)
    sketch = sketch_of(features, targets, logistic=options.logistic, buckets=30, copies=copies, level_ratio=ratio)
    shape, buckets = sketch.shape, sketch.buckets()
    placed = [twin.place(shape, hashed)[1:] for hashed in inserts(features, targets).ids]
    data = np.column_stack([np.ones(1500), features]) * (2 * targets[:, None] - 1 if options.logistic else 1)
    parts = algorithm_1(buckets, read(buckets), options).strata[shape.tables :]
    assert [part.level for part in parts] == [0, 1, 2]
    for part in parts:
        block = shifted_block(shape) if shift and part.level == 0 else shape.block
        matrix = np.zeros((copies * block, 1500))
        for row, (level, places) in enumerate(placed):
            for copy, place in enumerate(places):
                matrix[copy * block + (place - copy * shape.block) % block, row] = level >= part.level
        matrix = matrix[matrix.any(axis=1)]
        assert part.problem.design == pytest.approx(matrix @ data, abs=1e-10)
        assert part.problem.targets == pytest.approx(1 if options.logistic else matrix @ targets, abs=1e-10)
        assert part.problem.weights == pytest.approx(ratio**part.level / copies)


def test_the_uniform_level_weighs_as_much_as_each_class():
    features, labels = generate("normal", True, 20_000, 2)
    buckets = sketch_of(features, labels, buckets=300).buckets()
    parts = algorithm_1(buckets, read(buckets), FitOptions(estimator="paper")).strata
    assert [part.problem.weights.sum() for part in parts[:2]] == pytest.approx([20_000 - labels.sum(), labels.sum()])


def test_the_random_size_of_level_0_is_uniform_on_a_logarithmic_scale():
    sizes = [shifted_block(Shape(["x"], buckets=4096, copies=1, seed=seed)) for seed in range(1000)]
    assert np.quantile(np.log2(sizes), [0, 0.5, 1]) == pytest.approx([10, 11, 12], abs=0.15)


@pytest.mark.parametrize(
    "settings", [{}, {"variance_penalty": 0.5}, {"loss": "l1"}, {"loss": "l1", "levels": 3, "ky_fan": 0.05}]
)
def test_the_fit_is_near_the_optimum(settings):
    options = FitOptions(estimator="paper", **settings)
    rows = generate("student", options.logistic, 40_000, 3)
    model = fit_sketch(sketch_of(*rows, logistic=options.logistic, buckets=1024), options).to_dict()
    assert mean_loss(*rows, options, parameters_of(model)) < 1.05 * mean_loss(*rows, options, fit_rows(*rows, options))


def test_the_bound_on_mu_is_the_ratio_of_the_margins():
    features, labels = generate("normal", True, 500, 3)
    model = fit_sketch(sketch_of(features, labels), FitOptions()).to_dict()
    margins = (2 * labels - 1) * (np.column_stack([np.ones(500), features]) @ parameters_of(model))
    assert model["mu_lower_bound"] == pytest.approx(margins[margins > 0].sum() / -margins[margins < 0].sum())
