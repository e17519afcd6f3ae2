"""With its moments, a pilot and the curvature, a sketch is still a commutative group, bit for bit."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from sketchfit._sketch.influence import UNITS, gradients, influence_of
from sketchfit._sketch.pilot import AXES, Pilot, Tuning
from sketchfit._sketch.rows import ADD, DELETE
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.storage import from_avro, to_avro
from tests.sketchfit.sketch.test_sketch import SEEDED, SEEDS, SHAPES, changes
from tests.tables import generate, inserts, without_groups


def any_pilot(shape, rng):
    terms = rng.uniform(-1, 1, (len(shape.features) + 1, 3 + AXES)) * rng.choice([1e-9, 1e-3, 1])
    return Pilot("any", Tuning(1.0, *rng.uniform(0, 2, 8).tolist(), growth=float(rng.choice([1, 4]))), terms)


def guided(shape, pilot, *batches):
    """In buckets, however few the rows."""
    (sketch := Sketch(shape)).follow([pilot])
    sketch.outgrow()
    for rows in batches:
        sketch.apply(rows)
    return sketch


def check_the_group_laws(shape, seed):
    """Returns the bytes of a sum."""
    rng = np.random.default_rng(seed)
    pilot, batches = any_pilot(shape, rng), [changes(shape, rng) for _ in range(3)]
    (a, b, c), zero = (guided(shape, pilot, rows) for rows in batches), guided(shape, pilot)
    pieces = [rows[piece] for rows in batches for piece in np.array_split(rng.permutation(len(rows)), 3)]
    for left, right in [
        ((a + b) + c, a + (b + c)),
        (a + b, b + a),
        (a + zero, a),
        (without_groups(a - a), without_groups(zero)),  # a group that has emptied keeps its hash
        (without_groups(a + -a), without_groups(zero)),
        (without_groups((a + b) - b), without_groups(a)),
        (guided(shape, pilot, *pieces[::-1]), a + b + c),
        (pickle.loads(pickle.dumps(a)), a),
        (from_avro(to_avro(a, {}))[0], a),
    ]:
        assert left.to_wire() == right.to_wire()
    return (a + b + c).to_wire()


def examples():
    shapes = [
        Shape([str(at) for at in range(width)], logistic=logistic, weighted=width == 3, buckets=60)
        for width in (3, 30)
        for logistic in (True, False)
    ]
    return b"".join(check_the_group_laws(shape, seed) for shape in shapes for seed in range(12))


@SEEDED
@given(SHAPES, SEEDS)
def test_guided_sketches_form_a_commutative_group(shape, seed):
    check_the_group_laws(shape, seed)


@pytest.mark.parametrize("logistic", [True, False])
def test_rows_that_are_inserted_and_deleted_leave_no_trace(logistic):
    shape, rng = Shape(["a", "b", "c"], logistic=logistic, buckets=60), np.random.default_rng(1)
    pilot, passing = any_pilot(shape, rng), inserts(*generate("cauchy", logistic, 300_000, 3), first_id=5000)
    pilot = replace(pilot, terms=rng.uniform(-1, 1, pilot.terms.shape))
    sketch = guided(shape, pilot, inserts(*generate("normal", logistic, 5000, 3)))
    before, (guide,) = sketch.to_wire(), sketch.contents().guides
    sketch.apply(passing)
    (larger,) = sketch.contents().guides
    assert 0 < len(guide.buckets) < len(larger.buckets) and (guide.totals != larger.totals).all()
    deletes = replace(passing, signs=-passing.signs, values=np.asfortranarray(passing.features))
    for piece in np.array_split(rng.permutation(len(deletes)), 7):
        sketch.apply(deletes[piece])
    assert sketch.to_wire() == before and len(guide.curvature.addresses) and len(sketch.contents().moments.addresses)


@SEEDED
@given(SHAPES, SEEDS)
def test_the_totals_are_the_sum_of_the_rows_own_terms(shape, seed):
    rng = np.random.default_rng(seed)
    pilot, rows = any_pilot(shape, rng), changes(shape, rng)
    influence = influence_of(rows, pilot, shape)
    terms = gradients(rows.features, influence.slopes, pilot) * UNITS * rows.signs[:, None]
    for table, totals in enumerate(influence.totals):
        assert totals.tolist() == terms[(rows.targets == table) | (not shape.logistic)].sum(axis=0).tolist()


def test_the_slope_is_that_of_the_logistic_loss():
    margins, terms = np.linspace(-12, 12, 97), np.zeros((2, 3 + AXES))
    terms[1, 1:3] = 1
    pilot = Pilot("", Tuning(*[0.0] * len(Tuning._fields))._replace(variance_penalty=0.5), terms)
    slopes = influence_of(inserts(margins[:, None], np.zeros(97)), pilot, Shape(["x"])).slopes
    assert slopes == pytest.approx((1 + np.logaddexp(0, margins) / 2) / (1 + np.exp(-margins)), rel=2e-4)


def test_a_sum_keeps_only_a_pilot_that_has_seen_every_row():
    shape, rng = Shape(["a", "b"], buckets=60), np.random.default_rng(0)
    one, other, rows = any_pilot(shape, rng), any_pilot(shape, rng), inserts(*generate("normal", True, 2000, 2))
    (few := Sketch(shape)).apply(rows[:900])
    (plain := Sketch(shape)).apply(rows[900:])
    assert (few + guided(shape, one, rows[900:])).to_wire() == guided(shape, one, rows).to_wire()
    for second in (guided(shape, other, rows[900:]), plain):
        total = guided(shape, one, rows[:900]) + second
        assert total == few + plain and total.contents().mixed and not total.contents().guides


def test_adds_are_counted():
    shape, rows = Shape(["a"], buckets=60), inserts(*generate("normal", True, 9, 1))
    signs = np.array([ADD, DELETE, ADD] * 3, np.int8)
    (guide,) = guided(shape, any_pilot(shape, np.random.default_rng(0)), replace(rows, signs=signs)).contents().guides
    assert guide.adds == 6
