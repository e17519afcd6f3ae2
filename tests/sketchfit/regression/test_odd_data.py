"""Windows with no proper model give finite coefficients or a status, with a warning."""

import json

import numpy as np
import pytest

from sketchfit._base.errors import InputError
from sketchfit._regression.model import fit_rows, fit_sketch, mean_loss
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.rows import Rows
from tests.tables import generate, inserts, parameters_of, sketch_of

LOSSES = [FitOptions(), FitOptions("l1")]


def fitted(features, targets, options, **settings):
    return fit_sketch(sketch_of(features, targets, logistic=options.logistic, **settings), options).to_dict()


def codes(model):
    return [warning["code"] for warning in model["warnings"]]


def changed(rows, sign):
    return Rows(rows.ids, np.full(len(rows), sign, np.int8), rows.features, rows.targets)


@pytest.mark.parametrize("options", LOSSES)
def test_an_empty_window_has_no_model(options):
    model = fitted(np.zeros((0, 2)), np.zeros(0), options)
    assert (model["status"], model["rows"], model["intercept"], model["coefficients"]) == ("empty", 0, None, None)


@pytest.mark.parametrize("rows", [5, 5000])
def test_one_class_has_no_model(rows):
    model = fitted(generate("normal", True, rows, 2)[0], np.ones(rows), FitOptions(), buckets=96)
    assert (model["status"], model["rows"], model["coefficients"]) == ("single_class", rows, None)


def test_separable_classes_are_classified_and_flagged_unless_there_is_a_ridge():
    features, _ = generate("normal", True, 200, 2)
    labels = features[:, 0] > 0.3
    model = fitted(features, labels, FitOptions())
    assert codes(model) == ["separable"]
    assert (model["quality"]["auc"], model["standard_errors"]["intercept"]) == (pytest.approx(1), None)
    assert codes(fitted(features, labels, FitOptions(l2=0.01))) == []


def test_a_category_seen_in_one_class_is_flagged_and_spares_the_other_coefficients():
    features, labels = generate("normal", True, 1000, 2)
    flag = np.arange(1000) == np.flatnonzero(labels)[0]
    model = fitted(np.column_stack([features, flag]), labels, FitOptions())
    assert codes(model) == ["separable"]
    assert parameters_of(model)[:3] == pytest.approx(fit_rows(features[~flag], labels[~flag], FitOptions()), abs=1e-6)
    assert 5 < model["coefficients"]["x2"] < 20
    assert np.isnan(parameters_of(model["standard_errors"])).tolist() == [False, False, False, True]


@pytest.mark.parametrize("rows", [300, 30_000])
@pytest.mark.parametrize("options", LOSSES)
def test_constant_and_collinear_columns_are_named_and_set_to_zero(options, rows):
    plain, targets = generate("student", options.logistic, rows, 2)
    features = np.column_stack([plain, np.full(rows, 0.1), plain @ [0.3, -2] + 7, np.zeros(rows)])
    model = fitted(features, targets, options, buckets=1024)
    assert codes(model) == ["collinear"]
    assert model["warnings"][0]["message"].endswith("x2, x3, x4")
    assert parameters_of(model)[3:].tolist() == [0, 0, 0]
    assert parameters_of(model)[:3] == pytest.approx(fit_rows(plain, targets, options), abs=0.2 * (rows > 300) + 1e-7)


@pytest.mark.parametrize("options", LOSSES)
def test_fewer_rows_than_features_are_fitted_perfectly(options):
    features, targets = generate("normal", False, 4, 9)[0], np.array([0.0, 1, 1, 0])
    model = fitted(features, targets, options)
    assert "few_rows" in codes(model)
    assert mean_loss(features, targets, options, parameters_of(model)) < 1e-8


@pytest.mark.parametrize("options", LOSSES)
def test_duplicates_count_as_often_as_they_were_inserted_and_are_reported(options):
    features, targets = generate("normal", options.logistic, 200, 2)
    sketch = sketch_of(features, targets, logistic=options.logistic)
    sketch.apply(inserts(features[:7], targets[:7]))
    model = fit_sketch(sketch, options).to_dict()
    assert (codes(model), model["rows"], model["exact"]) == (["duplicate_ids"], 207, False)
    assert parameters_of(model) == pytest.approx(fit_rows(features, targets, options, 1 + (np.arange(200) < 7)))


def test_an_id_in_both_classes_is_a_duplicate():
    features, labels = generate("normal", True, 200, 2)
    sketch = sketch_of(features, labels)
    sketch.apply(inserts(features[:1], 1 - labels[:1]))
    assert codes(fit_sketch(sketch, FitOptions()).to_dict()) == ["duplicate_ids"]


@pytest.mark.parametrize("sign", [0, -1])
@pytest.mark.parametrize("options", LOSSES)
def test_a_correction_without_its_row_is_reported_and_left_out(options, sign):
    features, targets = generate("normal", options.logistic, 200, 2)
    sketch = sketch_of(features, targets, logistic=options.logistic)
    sketch.apply(changed(inserts(features[:3] * 100, targets[:3], first_id=999), sign))
    model = fit_sketch(sketch, options).to_dict()
    assert (codes(model), model["exact"]) == (["orphan_events"], False)
    assert "no row: 3;" in model["warnings"][0]["message"]
    assert parameters_of(model) == pytest.approx(fit_rows(features, targets, options))


def test_the_rounding_error_of_a_corrected_and_deleted_row_is_no_orphan():
    sketch = sketch_of(*generate("normal", True, 50, 1))
    for sign, value in ((1, 10.1), (0, 20.2), (-1, 30.3)):
        sketch.apply(changed(inserts([[value]], [1], first_id=999), sign))
    model = fit_sketch(sketch, FitOptions()).to_dict()
    assert model["sketch"]["digest"] != sketch_of(*generate("normal", True, 50, 1)).digest
    assert (codes(model), model["exact"]) == ([], True)


@pytest.mark.parametrize(("rows", "scale"), [(1000, 1e-16), (1000, 1e-30), (40_000, 1e-16)])
def test_a_column_that_is_too_small_for_the_sums_is_named(rows, scale):
    features, labels = generate("normal", True, rows, 3)
    model = fitted(features * [1e-9, scale, 1], labels, FitOptions())
    assert not model["exact"] and codes(model)[0] == "tiny_values"
    assert "digits: x1;" in model["warnings"][0]["message"]


def test_a_sketch_refuses_the_other_kind_of_loss():
    with pytest.raises(InputError, match="built for logistic loss"):
        fit_sketch(sketch_of(*generate("normal", True, 5, 1)), FitOptions("l1"))


def odd_case(seed, pilot=None):
    rng = np.random.default_rng(seed)
    rows, width = rng.choice([1, 2, 3, 10, 60, 500, 3000]), rng.integers(1, 6)
    kinds = [
        lambda: rng.normal(size=rows) * 10.0 ** rng.integers(-9, 13),
        lambda: rng.normal(size=rows) + 1e12,
        lambda: np.full(rows, rng.choice([0, 0.1, 1e15])),
        lambda: (rng.random(rows) < rng.choice([0.002, 0.5])) * rng.choice([1, 1e14]),
        lambda: np.clip(rng.standard_cauchy(rows) ** 3, -1e15, 1e15),
        lambda: rng.integers(3, size=rows),
    ]
    columns = np.column_stack([kinds[rng.integers(len(kinds))]() for _ in range(width + 1)]).astype(float)
    columns = columns[:, rng.integers(width + 1, size=width + 1)] if rng.random() < 0.3 else columns
    loss = [{}, {"variance_penalty": 1}, {"loss": "l1"}, {"loss": "quantile", "quantile": 0.99}][rng.integers(4)]
    paper = {"estimator": "paper", "levels": int(rng.integers(1, 4)), "ky_fan": 0.2 if "loss" in loss else 1}
    options = FitOptions(**loss, l2=rng.choice([0, 0, 0.1]), **(paper if rng.random() < 0.25 else {}))
    targets = columns[:, 0] > np.median(columns[:, 0]) if options.logistic else columns[:, 0]
    weights = rng.choice([0, 1, 1e-3, 1e6], rows) if rng.random() < 0.25 else None
    settings = {"buckets": rng.choice([12, 60, 600]), "copies": rng.choice([1, 3, 3, 5]), "seed": seed}
    sketch = sketch_of(columns[:, 1:], targets, weights, pilot, logistic=options.logistic, **settings)
    if weights is None and rng.random() < 0.2:
        sketch.apply(changed(inserts(columns[::3, 1:], targets[::3], first_id=rows // 2), rng.integers(-1, 2)))
    return sketch, options


def test_no_mixture_of_odd_columns_sizes_and_options_fails():
    for seed in range(300):
        model = fit_sketch(*odd_case(seed)).to_dict()
        json.dumps(model, allow_nan=False)
        assert model["status"] != "failed", seed
        assert (model["status"] == "ok") == (model["coefficients"] is not None), seed
