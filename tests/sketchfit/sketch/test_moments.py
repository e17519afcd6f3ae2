"""Moments and curvature equal the sums that Python's integers give. test_guide.py has their group laws."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketchfit._base.errors import InputError
from sketchfit._sketch import moments
from sketchfit._sketch.influence import influence_of
from sketchfit._sketch.rows import ADD
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.split import split
from sketchfit._sketch.storage import from_avro, to_avro
from tests.sketchfit.sketch.test_guide import any_pilot, guided
from tests.sketchfit.sketch.test_sketch import SEEDED, SEEDS, SHAPES, changes
from tests.tables import generate, inserts, sketch_of, without_groups, without_moments


def whole(values):
    return np.frompyfunc(int, 1, 1)(np.rint(values * 2.0**52))


def plain_sums(columns, rows, shape, table, weighted):
    factors = (rows.signs * ((rows.targets == table) | (not shape.logistic))).astype(object)
    return (whole(columns).T * (factors * whole(rows.weights) if weighted else factors)) @ whole(columns)


@SEEDED
@given(SHAPES, SEEDS, st.booleans())
def test_they_equal_their_plain_twin(shape, seed, sparse):
    rng = np.random.default_rng(seed)
    shape = replace(shape, features=[f"x{at}" for at in range(70)]) if sparse else shape
    rows = changes(shape, rng)[:40]
    rows.features[:, 2:] *= rng.random(rows.features[:, 2:].shape) < (0.03 if sparse else 1)
    pilot = any_pilot(shape, rng)
    contents, roots = guided(shape, pilot, rows).contents(), influence_of(rows, pilot, shape).roots
    columns = np.column_stack([rows.features, *[rows.targets] * (not shape.logistic), np.ones(len(rows))])
    columns = np.rint(columns * 2.0**30) / 2.0**30 if shape.logistic else columns
    assert contents.moments.adds == (rows.signs == ADD).sum()
    for table in range(shape.tables):
        assert (contents.moments.matrix(table) == plain_sums(columns, rows, shape, table, shape.weighted)).all()
        assert (contents.guides[0].curvature.matrix(table) == plain_sums(roots, rows, shape, table, False)).all()


def test_the_largest_limbs_do_not_overflow_in_a_long_batch():
    """Every limb of this value is as large as a limb can be, and there are more rows than fit between two carries."""
    value, count = 2.0**13 - 2.0**-9 - 2.0**-31, 3 * moments.ROWS_BETWEEN_CARRIES + 5
    sketch = sketch_of(np.full((count, 1), value), *[np.full(count, value)] * 2, logistic=False, buckets=12)
    assert sketch.contents().moments.matrix(0)[0, 1] == count * int(value * 2**52) ** 3


def test_the_curvature_is_that_of_the_logistic_loss():
    shape, rows = Shape(["a", "b"], buckets=60), inserts(*generate("normal", True, 3000, 2))
    pilot = any_pilot(shape, np.random.default_rng(0))
    terms = np.zeros_like(pilot.terms)
    terms[:, 1], terms[:, 2], terms[0, 3] = 1, [0.5, 1, -2], 0.01
    pilot = replace(pilot, terms=terms, tuning=pilot.tuning._replace(doubt=3.0, variance_penalty=0.0))
    curvature = guided(shape, pilot, rows).contents().guides[0].curvature
    ours = ((curvature.matrix(0) + curvature.matrix(1)) / curvature.grid.unit).astype(float)
    design = np.column_stack([np.ones(3000), rows.features])
    chances = 1 / (1 + np.exp(-design @ terms[:, 2]))
    hessian = design.T @ (design * (chances * (1 - chances))[:, None])
    assert ours / ours[0, 0] == pytest.approx(hessian / hessian[0, 0], abs=2e-3)


def test_pieces_add_up_to_the_same_bytes_and_are_small():
    shape = Shape([f"x{at}" for at in range(30)], buckets=12)
    rows, rng = inserts(*generate("normal", True, 300, 30)), np.random.default_rng(0)
    sketch = guided(
        shape, pilot := any_pilot(shape, rng), replace(rows, signs=rng.integers(2, size=300, dtype=np.int8))
    )
    pieces = [piece for _, piece in split(sketch, 8000)]
    assert max(piece.nbytes for piece in pieces) <= 8000 + pilot.terms.nbytes < sketch.nbytes / 10
    assert sum(pieces[1:], pieces[0]).to_wire() == sketch.to_wire()


def test_only_a_sketch_with_moments_has_the_new_format_and_a_sum_with_an_older_one_has_none():
    small, large = (sketch_of(*generate("normal", False, rows, 2), logistic=False, buckets=12) for rows in (50, 500))
    older = without_moments(large)
    assert [each.contents().version for each in (small, large, without_groups(large), older)] == [
        2,
        4,
        3,
        2,
    ] and older == large
    assert (large + older).contents().moments is (small + older).contents().moments is None
    assert from_avro(to_avro(large, {}))[0].to_wire() == large.to_wire()
    with pytest.raises(InputError, match="damaged"):
        Sketch.from_wire(large.to_wire()[:-8])
