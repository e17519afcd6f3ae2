"""A large window with few distinct rows is fitted as if every row had been kept."""

import numpy as np
import pytest

from sketchfit import Sketch
from sketchfit._regression.model import analyse, fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.rows import ADD, Rows
from tests.panels import FAMILIES, FEATURES, assert_close, by_statsmodels, numbers_of, options_of, panel
from tests.tables import generate, inserts, sketch_of, without_groups


def sketched(rows, loss, buckets=200, features=FEATURES, **more):
    """Other rows come and go, so the window has had more than it keeps."""
    sketch, gone = Sketch(features, loss=loss, buckets=buckets, **more), rows[:500].assign(id=rows.id[:500] + 10**9)
    sketch.insert(gone := gone.assign(x=gone.x + 7))
    sketch.insert(rows)
    sketch.delete(gone)
    return sketch


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_the_fit_and_both_kinds_of_error_are_those_of_statsmodels(loss, weights):
    rows, exposure = panel(6000, 500, loss, discrete=True), "e" if loss in ("poisson", "tweedie") else None
    sketch = sketched(rows, loss, weight_field=weights, exposure_field=exposure)
    for errors in (None, "robust"):
        snapshot = sketch.fit(robust_errors=bool(errors), **options_of(loss))
        assert snapshot.exact and snapshot.fields["cells"]["used"] and snapshot.sketch_error_ratio == 0
        assert_close(snapshot, by_statsmodels(rows, loss, errors, weights, exposure=exposure))


@pytest.mark.parametrize("more", [{}, {"robust_errors": True, "l2": 0.01}, {"lasso": 0.01, "standardize": True}])
@pytest.mark.parametrize("loss", [*FAMILIES, "l1", "quantile"])
def test_every_number_is_that_of_a_window_that_has_kept_its_rows(loss, more):
    rows = panel(5000, 500, loss, discrete=True, seed=1)
    rows = rows.assign(y=(rows.y * 8).round()) if loss not in FAMILIES else rows
    large, small = (
        sketched(rows, loss, size, weight_field="w").fit(**options_of(loss), **more) for size in (400, 4096)
    )
    assert large.exact and "cells" not in small.fields and large.warnings.keys() == small.warnings.keys()
    (parameters, errors), expected = numbers_of(large), numbers_of(small)
    assert parameters == pytest.approx(expected[0], abs=1e-6)
    # The rows that a quantile's fit passes through can count on either side of it.
    assert errors == pytest.approx(expected[1], rel=0.02 if loss == "quantile" else 1e-5, nan_ok=True)
    for name, value in small.fields["quality"].items():
        error = (large.fields["quality_errors"] or {}).get(name, 0)
        assert large.fields["quality"][name] == pytest.approx(value, abs=1e-7 + 4 * error), name


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "gamma"])
def test_the_default_size_has_room_for_over_8192_cells(loss):
    rows = panel(200_000, 500, loss, discrete=True)
    rows = rows.assign(x=np.random.default_rng(0).integers(4096, size=len(rows)) / 4096)
    (sketch := Sketch(FEATURES, loss=loss)).insert(rows)
    snapshot = sketch.fit()
    assert snapshot.fields["cells"]["count"] >= 8192
    assert_close(snapshot, by_statsmodels(rows, loss))


def test_a_fit_without_cells_says_why():
    rng = np.random.default_rng(0)
    flags, (features, targets) = 1.0 * rng.integers(2, size=(3000, 2)), generate("normal", False, 3000, 2)
    discrete, continuous = (sketch_of(each, targets, logistic=False, buckets=200) for each in (flags, features))
    added, rows = discrete.copy(), inserts(flags[:1], [1.0])
    added.apply(Rows(rows.ids, np.full(1, ADD, np.int8), 0 * rows.features, rows.targets))
    for sketch, loss, reason in [
        (continuous, "squared", "more than 800 distinct rows of features"),
        (discrete, "l1", "l1 loss needs each target"),
        (added, "squared", "add events"),
        (without_groups(discrete), "squared", "release 0.3"),
        (without_groups(discrete) + discrete - discrete, "squared", "release 0.3"),
    ]:
        cells = fit_sketch(sketch, FitOptions(loss)).cells
        assert not cells["used"] and reason in cells["reason"]
    assert not analyse(discrete, FitOptions("squared", robust_errors=True)).could_use_pilot


def test_a_delete_that_matches_no_row_is_told_although_the_sample_lacks_it():
    rows = panel(20_000, 500, "logistic", discrete=True)
    (sketch := Sketch(FEATURES, buckets=100)).insert(rows)
    sketch.delete(rows[:1].assign(x=9.5))
    snapshot = sketch.fit()
    assert not snapshot.exact and "orphan_events" in snapshot.warnings
    assert_close(snapshot, by_statsmodels(rows, "logistic"))


@pytest.mark.parametrize(
    ("loss", "change", "status"),
    [
        ("logistic", lambda y: 0 * y, "single_class"),
        ("poisson", lambda y: 0 * y, "all_zero"),
        ("poisson", lambda y: y - (y.index == 77) * 50, "invalid_target"),
    ],
)
def test_the_status_goes_by_all_rows(loss, change, status):
    rows = panel(20_000, 500, loss, discrete=True)
    (sketch := Sketch(FEATURES, logistic=loss == "logistic", buckets=100)).insert(rows.assign(y=change(rows.y)))
    assert sketch.fit(loss).status == status
