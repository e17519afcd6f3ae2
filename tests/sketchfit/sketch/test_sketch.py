import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketchfit._base.errors import InputError
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.rows import ADD, DELETE, Rows, Sparse
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.sparse import entries_of
from tests.sketchfit.sketch import twin
from tests.tables import generate, inserts, sketch_of

SEEDED = settings(max_examples=60, derandomize=True, deadline=None, database=None)
SHAPES = st.builds(
    Shape,
    st.sampled_from([1, 5, 6, 30]).map(lambda width: [f"x{column}" for column in range(width)]),
    logistic=st.booleans(),
    weighted=st.booleans(),
    buckets=st.sampled_from([12, 50, 300]),
    copies=st.sampled_from([1, 3, 5]),
    level_ratio=st.sampled_from([2, 4, 7]),
    seed=st.integers(-(2**63), 2**63 - 1),
)
SEEDS = st.integers(0, 2**32)
EDGES = [0, 1e15, -1e15, 1e-9, 0.5, -0.5, 2.0**-53, -3 * 2.0**-53, 2048, -2048, 4096 - 2.0**-40, -1e-300]


def changes(shape, rng):
    """Inserts, deletes and adds, of repeated ids, with values of every size."""
    count, width = rng.choice([0, 1, 20, 150]), len(shape.features) + 2
    values = rng.uniform(-1, 1, (count, width)) * 10.0 ** rng.integers(-12, 16, (count, width))
    values = np.where(rng.random(values.shape) < 0.2, rng.choice(EDGES, values.shape), values)
    return Rows(
        hash_ids(rng.integers(100, size=count)),
        rng.integers(-1, 2, count, dtype=np.int8),
        np.array(values[:, 2:], order=rng.choice(["C", "F"])),
        (values[:, 0] > 0).astype(float) if shape.logistic else values[:, 0],
        np.abs(values[:, 1]) if shape.weighted else None,
    )


def contents(sketch):
    buckets = sketch.buckets()
    numbers = (buckets.cells[:, 0].astype(object) % 2**64 + buckets.cells[:, 1].astype(object) * 2**64).tolist()
    return dict(zip(buckets.addresses.tolist(), numbers, strict=True))


def made(shape, *batches):
    sketch = Sketch(shape)
    for rows in batches:
        sketch.apply(rows)
    return sketch


def in_buckets(shape, rows):
    (sketch := Sketch(shape)).outgrow()
    sketch.apply(rows)
    return sketch


@SEEDED
@given(SHAPES, SEEDS)
def test_the_kernel_equals_its_plain_twin(shape, seed):
    rows = changes(shape, np.random.default_rng(seed))
    assert contents(made(shape, rows)) == contents(in_buckets(shape, rows)) == twin.contents(shape, rows)


@SEEDED
@given(SHAPES, SEEDS)
def test_the_kernel_for_sparse_rows_equals_it_too(shape, seed):
    shape, rng = replace(shape, features=[f"x{column}" for column in range(130)]), np.random.default_rng(seed)
    rows = changes(shape, rng)[:40]
    rows = replace(
        rows, values=np.array(rows.features * (rng.random(rows.features.shape) < 0.05), order=rng.choice(["C", "F"]))
    )
    assert entries_of(rows.features, np.zeros((0, len(rows))))
    columns = np.sort(np.argsort(rows.features == 0, axis=1)[:, :30]).astype(np.int32)
    sparse = replace(rows, values=Sparse(columns, np.take_along_axis(rows.features, columns, 1), 130))
    dense, own = in_buckets(shape, rows), in_buckets(shape, sparse)
    assert contents(made(shape, sparse)) == contents(dense) == twin.contents(shape, rows)
    assert own.to_wire() == dense.to_wire()


@SEEDED
@given(SHAPES, SEEDS)
def test_sketches_form_a_commutative_group(shape, seed):
    rng = np.random.default_rng(seed)
    a, b, c = (made(shape, changes(shape, rng)) for _ in range(3))
    zero, before = Sketch(shape), [a.digest, b.digest, c.digest]
    assert (a + b) + c == a + (b + c)
    assert a + b == b + a
    assert a + zero == a
    assert a - a == a + -a == zero
    assert (a + b) - b == a
    assert (a - b).rows == a.rows - b.rows
    assert [a.digest, b.digest, c.digest] == before
    doubled = a + a
    a += a
    assert a == doubled


@SEEDED
@given(SHAPES, SEEDS)
def test_any_order_and_any_split_give_one_digest(shape, seed):
    rng = np.random.default_rng(seed)
    rows = changes(shape, rng)
    pieces = [rows[piece] for piece in np.array_split(rng.permutation(len(rows)), rng.integers(1, 9))]
    total = Sketch(shape)
    for piece in pieces:
        total += pickle.loads(pickle.dumps(made(shape, piece)))
    assert total.digest == made(shape, *pieces).digest == made(shape, rows).digest
    assert total.rows == rows.signs.sum()


def test_huge_rows_leave_no_trace_once_deleted():
    features, labels = generate("normal", True, 5000, 3)
    sketch = sketch_of(features * 1e-6, labels, buckets=60)
    before, giants = sketch.digest, inserts(features * 1e14, labels, first_id=10**6)
    sketch.apply(giants)
    assert sketch.digest != before
    sketch.apply(replace(giants, signs=np.full(5000, DELETE, np.int8)))
    assert sketch.digest == before


def test_adding_to_a_row_equals_inserting_its_final_values():
    first, change = np.random.default_rng(0).integers(-999, 999, (2, 200, 3)) / 8
    sketch = sketch_of(first[:, 1:], first[:, 0], logistic=False)
    sketch.apply(replace(inserts(change[:, 1:], change[:, 0]), signs=np.full(200, ADD, np.int8)))
    assert sketch == sketch_of((first + change)[:, 1:], (first + change)[:, 0], logistic=False)


@pytest.mark.parametrize(("count", "zeros"), [(10, 0), (1000, 0), (1000, 99)])
@pytest.mark.parametrize("value", [np.nan, np.inf, -1.1e15])
def test_a_value_out_of_range_refuses_the_whole_batch(count, zeros, value):
    features, labels = generate("normal", True, count, 2)
    features = np.pad(features, [(0, 0), (0, zeros)])
    sketch = sketch_of(features, labels, buckets=60)
    before, features[-1, 1] = sketch.digest, value
    with pytest.raises(InputError, match="only finite values"):
        sketch.apply(inserts(features, labels))
    assert sketch.digest == before


@pytest.mark.parametrize(
    ("wrong", "complaint"),
    [
        ({"targets": np.array([2.0])}, "0 or 1"),
        ({"values": np.ones((1, 3))}, "1 feature"),
        ({"signs": np.array([2], np.int8)}, "INSERT, DELETE or ADD"),
        ({"ids": np.array([1])}, "hash_ids"),
        ({"weights": None}, "needs a weight"),
        ({"weights": np.array([-1.0])}, "a weight must be"),
    ],
)
def test_malformed_rows_are_refused(wrong, complaint):
    with pytest.raises(InputError, match=complaint):
        Sketch(Shape(["x"], weighted=True)).apply(replace(inserts([[1]], [1], np.ones(1)), **wrong))


@pytest.mark.parametrize(
    "other", [{"seed": 1}, {"buckets": 99}, {"copies": 2}, {"features": ("y", "x")}, {"encoding": "{}"}]
)
def test_a_mismatch_is_refused_by_name(other):
    shape = Shape(["x", "y"])
    with pytest.raises(InputError, match=f"differ in {next(iter(other))} "):
        Sketch(shape) + Sketch(replace(shape, **other))


def test_memory_follows_the_rows_and_then_the_touched_buckets():
    small, large, larger = (sketch_of(*generate("normal", True, rows, 10)) for rows in (100, 40_000, 400_000))
    assert len(small.to_wire()) < 100 * 120
    assert large.nbytes == pytest.approx(large.shape.expected_bytes(40_000), rel=0.03)
    assert larger.nbytes < 1.7 * large.nbytes


def test_the_default_size_grows_with_the_features():
    sizes = [Shape([str(column) for column in range(width)]).buckets for width in (4, 54, 200)]
    assert sizes[0] < sizes[1] < sizes[2]
