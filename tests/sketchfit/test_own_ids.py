"""Sketches of equal rows without ids add up to a sketch of all their rows."""

import random

import numpy as np
import pytest

from sketchfit import Sketch

RNG = np.random.default_rng(0)
X = RNG.integers(3, size=(300, 1)).astype(float)
Y = X[:, 0] + RNG.integers(2, size=300)


def sketch_of(rows=slice(None), **options):
    (sketch := Sketch(["x"], loss="squared", **options)).insert(X[rows], Y[rows])
    return sketch


def one_row_sketches(**options):
    return [sketch_of(slice(row, row + 1), **options) for row in range(300)]


@pytest.mark.parametrize("buckets", [None, 12], ids=["small", "in buckets"])
def test_one_row_sketches_add_up_in_any_order(buckets):
    parts = one_row_sketches(buckets=buckets)
    total, whole = sum(parts), sketch_of().fit()
    model = total.fit()
    assert (total.rows, model.exact, model.warnings) == (300, True, {})
    assert model.coefficients == pytest.approx(whole.coefficients)
    assert model.standard_errors == pytest.approx(whole.standard_errors)
    random.Random(0).shuffle(parts)
    assert sum(parts[:150]) + sum(parts[150:]) == total
    assert total - sum(parts[100:]) == sum(parts[:100])


def test_a_sketch_may_be_added_to_itself_and_taken_out_again():
    a, b = sketch_of(), sketch_of(slice(10))
    assert (a, a + a - a, a + b - b, a - b + b, b - (a + a) + a + a) == (sketch_of(), a, a, a, b)
    twice = (a + a).fit()
    assert (twice.rows, twice.exact, twice.warnings) == (600, True, {})
    assert twice.coefficients == pytest.approx(a.fit().coefficients)


def test_a_saved_sketch_keeps_count_of_its_copies(tmp_path):
    (sketch_of(slice(5)) + sketch_of(slice(5))).save(tmp_path / "twice.avro")
    total = Sketch.load(tmp_path / "twice.avro") + sketch_of(slice(5))
    assert (total, total.fit().warnings) == (sum(sketch_of(slice(5)) for _ in range(3)), {})


def test_rows_that_share_an_id_still_warn():
    (sketch := Sketch(["x"], loss="squared")).insert(X, Y, range(300))
    assert "duplicate_ids" in (sketch + sketch).fit().warnings
