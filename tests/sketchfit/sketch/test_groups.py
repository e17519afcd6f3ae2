"""Sums by group are exact, and the same bits in any order, whether or not they pass their limits."""

import math
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketchfit._base.errors import InputError
from sketchfit._sketch.group_tables import CELLS, CLUSTERS, FEATURE_CELLS, LEVELS, cluster_keys, level_keys
from sketchfit._sketch.groups import GroupLayout, GroupSums
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.limbs import ROWS_BETWEEN_CARRIES
from sketchfit._sketch.rows import Rows, Sparse, group_hashes
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.split import split
from sketchfit._sketch.storage import from_avro, to_avro
from tests.sketchfit.sketch.test_guide import any_pilot, guided
from tests.sketchfit.sketch.test_sketch import EDGES, SEEDED, SEEDS, in_buckets
from tests.tables import inserts

FEW = settings(SEEDED, max_examples=25)
SHAPES = st.builds(
    Shape,
    st.sampled_from([["a"], ["a", "b", "c"]]),
    logistic=st.booleans(),
    weighted=st.booleans(),
    buckets=st.sampled_from([12, 300]),
    cluster_field=st.sampled_from([(), ("u",), ("u", "v")]),
    absorb=st.sampled_from([(), ("v",)]),
    robust_errors=st.booleans(),
)


def changes(shape, rng, count=120):
    """Inserts and deletes, whose values are of every size and come from a few or from many."""
    width, distinct = len(shape.features), rng.choice([2, 4, 1000])
    choices = rng.uniform(-1, 1, distinct) * 10.0 ** rng.integers(-12, 16, distinct)
    values = rng.choice(np.where(rng.random(distinct) < 0.3, rng.choice(EDGES, distinct), choices), (count, width + 2))
    targets = rng.choice([values[:, 0], rng.normal(size=count)])
    groups = [group_hashes(hash_ids(rng.integers(rng.choice([5, 5000]), size=count))) for _ in shape.group_fields]
    return Rows(
        hash_ids(rng.integers(10**6, size=count)),
        rng.choice(np.array([1, 1, -1], np.int8), count),
        np.array(values[:, 2:], order=rng.choice(["C", "F"])),
        1.0 * (targets > 0) if shape.logistic else targets,
        np.abs(values[:, 1]) if shape.weighted else None,
        np.column_stack(groups) if groups else None,
    )


def whole(values):
    return [round(Fraction(value) * 2**52) for value in values]


def plain_sums(names, signs, terms):
    sums = defaultdict(int)
    for name, sign, own in zip(names, signs.tolist(), terms, strict=True):
        sums[name] = sums[name] + sign * np.array([1, *own], object)
    return {name: own.tolist() for name, own in sums.items() if own.any()}


def held_sums(groups, names, more):
    lines = zip(names, groups.counts.tolist(), more.reshape(len(groups), -1).tolist(), groups.is_held, strict=True)
    return {name: [count, *own] for name, count, own, is_held in lines if is_held}


@FEW
@given(SHAPES, SEEDS)
def test_every_table_equals_its_plain_twin(shape, seed):
    rows = changes(shape, np.random.default_rng(seed))
    tables, features, targets = (
        in_buckets(shape, rows).contents().groups,
        [*map(whole, rows.features)],
        whole(rows.targets),
    )
    weights = [[each] for each in whole(rows.weights)] if shape.weighted else [[]] * len(rows)
    for name, values in ((CELLS, np.c_[rows.features, rows.targets]), (FEATURE_CELLS, rows.features)):
        if (groups := tables.get(name)) is not None:
            names = [tuple(whole(each)) for each in values]
            assert groups.is_past_limit == (len({*names}) > groups.layout.limit)
            factors = [[*own, target] for own, target in zip(weights, targets, strict=True)]
            terms = [[math.prod(own[at] for at in each) for each in groups.layout.products] for own in factors]
            if not groups.is_past_limit:
                found = held_sums(groups, [tuple(whole(each)) for each in groups.values], groups.sums())
                assert found == plain_sums(names, rows.signs, terms)
    columns = [np.array([*own, target, 2**52], object) for own, target in zip(features, targets, strict=True)]
    signs = rows.signs * (rows.weights > 0) if shape.weighted else rows.signs
    if (groups := tables.get(CLUSTERS)) is not None:
        terms = [(np.outer(own, own) * math.prod(weight)).ravel() for own, weight in zip(columns, weights, strict=True)]
        expected = plain_sums(cluster_keys(rows, shape).tolist(), signs, terms)
        assert held_sums(groups, groups.keys.tolist(), groups.moments()) == expected
    if (groups := tables.get(LEVELS)) is not None and not shape.cluster_field:
        terms = [[*own[:-1] * math.prod(weight), *weight] for own, weight in zip(columns, weights, strict=True)]
        expected = plain_sums(level_keys(rows, shape).tolist(), signs, terms)
        assert held_sums(groups, groups.keys.tolist(), groups.sums()) == expected


@FEW
@given(SHAPES, SEEDS)
def test_any_order_split_and_storage_give_the_same_bytes(shape, seed):
    rng = np.random.default_rng(seed)
    rows, pilot = changes(shape, rng, rng.choice([60, 1500])), any_pilot(shape, rng)
    pilot = replace(pilot, loss="logistic" if shape.logistic else str(rng.choice(["poisson", "l1"])))
    total, pieces = guided(shape, pilot, rows), [rows[each] for each in np.array_split(rng.permutation(len(rows)), 4)]
    (a, b, c, d), cut = (guided(shape, pilot, each) for each in pieces), [each for _, each in split(total, 200_000)]
    others = guided(shape, pilot, *pieces), (d + b) + (a + c), sum(cut[1:], cut[0]), from_avro(to_avro(total, {}))[0]
    assert {each.to_wire() for each in others} == {total.to_wire()}
    assert total.digest == in_buckets(shape.of_buckets, replace(rows, groups=None)).digest


@FEW
@given(SHAPES, SEEDS)
def test_a_group_that_has_emptied_keeps_only_its_hash(shape, seed):
    rows = changes(shape, np.random.default_rng(seed))
    (deleted := in_buckets(shape, rows)).apply(replace(rows, signs=-rows.signs))
    for sketch in (deleted, in_buckets(shape, rows) - in_buckets(shape, rows)):
        assert not any(each.digits.any() or each.values.any() for each in sketch.contents().groups.values())


def test_sparse_rows_have_the_cells_of_dense_ones():
    rng, shape = np.random.default_rng(0), Shape([*map(str, range(70))], logistic=False)
    sparse = Sparse(
        np.c_[rng.integers(40, size=500), np.full(500, 69)].astype(np.int32), rng.integers(3, size=(500, 2)) / 3, 70
    )
    rows = inserts(sparse.dense(), rng.integers(2, size=500))
    assert in_buckets(shape, rows).to_wire() == in_buckets(shape, replace(rows, values=sparse)).to_wire()


@pytest.mark.parametrize("folds", [0, 4])
def test_a_table_passes_its_limit_with_one_group_more(folds):
    for count, is_past_limit in ((2000, False), (2001, True)):
        keys, table = hash_ids(np.arange(count)).view(np.int64), GroupSums(GroupLayout(2000, folds=folds))
        for piece in np.array_split(np.tile(keys, 2), 7):
            table.apply(piece, np.ones(len(piece), np.int8), np.empty((0, len(piece))))
        groups = table.export()
        assert (groups.is_past_limit, len(groups)) == (is_past_limit, folds if is_past_limit else count)
        assert groups.counts.sum() == (0 if is_past_limit and not folds else 2 * count)


def test_the_largest_limbs_do_not_overflow_in_one_cluster():
    value, count = 2.0**13 - 2.0**-9 - 2.0**-31, 3 * ROWS_BETWEEN_CARRIES + 5
    rows = inserts(np.full((count, 1), value), *[np.full(count, value)] * 2)
    shape = Shape(["x"], logistic=False, weighted=True, buckets=12, cluster_field=["u"])
    tables = in_buckets(shape, replace(rows, groups=np.ones((count, 1)))).contents().groups
    assert tables[CLUSTERS].moments()[0, 0, 1] == count * int(value * 2**52) ** 3
    assert tables[FEATURE_CELLS].sums()[0, -1] == count * int(value * 2**52) ** 4


def test_sketches_with_other_groups_are_refused_by_name():
    plain, clustered = Shape(["x"]), Shape(["x"], cluster_field=["user"])
    with pytest.raises(InputError, match="differ in cluster_field"):
        Sketch(plain) + Sketch(clustered)
    with pytest.raises(InputError, match="same `cluster_field`"):
        Sketch(clustered).apply(inserts(np.ones((1, 1)), [1]))
