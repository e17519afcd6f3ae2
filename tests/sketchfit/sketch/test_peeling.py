import numpy as np

from sketchfit._sketch.peeling import peel
from tests.tables import generate, sketch_of


def peeled_rows(features, **settings):
    """The first column is each row's number."""
    numbered = np.column_stack([np.arange(len(features)), features])
    peeled = peel(sketch_of(numbered, np.zeros(len(features)), logistic=False, **settings).buckets())
    sums = peeled.buckets.sums()[peeled.keys >= 0]
    return sums[np.argsort(sums[:, 0]), :-1], peeled


def test_as_many_rows_as_buckets_come_back_bit_for_bit():
    features = np.round(generate("cauchy", False, 4096, 2)[0] * 2.0**30) * [2.0**-52, 1]
    rows, peeled = peeled_rows(features, buckets=4096)
    assert np.array_equal(rows[:, 1:], features)
    assert not peeled.left.any()


def test_which_rows_come_out_depends_on_their_ids_alone():
    zeros, heavy = (peeled_rows(values, buckets=600)[0] for values in (np.zeros((9000, 1)), np.c_[:9000] ** 3))
    assert 200 < len(zeros) < 9000
    assert np.array_equal(zeros[:, 0], heavy[:, 0])


def test_what_is_left_is_the_sketch_of_the_other_rows():
    rows, peeled = peeled_rows(np.ones((9000, 1)), buckets=600)
    left = peeled.buckets.sums()[peeled.left].sum(axis=0) / 3
    assert left[:2].tolist() == [np.setdiff1d(np.arange(9000), rows[:, 0]).sum(), 9000 - len(rows)]
    assert peeled.buckets.counts[peeled.left].min() >= 2
