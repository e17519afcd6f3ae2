import numpy as np
import pytest

from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.rows import Rows
from transforms import Shape, Sketch, SketchFn
from transforms.windowing.coders import RowsCoder


def random_rows(count, weighted):
    rng = np.random.default_rng(1)
    signs, labels = rng.choice(np.array([1, 1, -1], np.int8), count), rng.integers(0, 2, count).astype(float)
    features = np.asfortranarray(rng.normal(size=(count, 3)))
    return Rows(hash_ids(np.arange(count)), signs, features, labels, rng.random(count) if weighted else None)


@pytest.mark.parametrize("weighted", [False, True])
def test_sequential_merged_and_coded_runs_agree(weighted):
    shape, rows = Shape(("a", "b", "c"), buckets=48, weighted=weighted), random_rows(900, weighted)
    whole = Sketch(shape)
    whole.apply(rows)
    combiner, pieces = SketchFn(shape), [rows[start : start + 100] for start in range(0, 900, 100)]
    coder = combiner.get_accumulator_coder()

    sequential = combiner.add_inputs(combiner.create_accumulator(), pieces)
    shuffled = [RowsCoder().decode(RowsCoder().encode(piece)) for piece in reversed(pieces)]
    partial = [combiner.add_input(combiner.create_accumulator(), piece) for piece in shuffled]
    merged = combiner.merge_accumulators(coder.decode(coder.encode(combiner.compact(each))) for each in partial)

    assert combiner.extract_output(sequential).digest == combiner.extract_output(merged).digest == whole.digest


def test_a_sketch_that_is_an_input_is_left_as_it_was():
    combiner = SketchFn(Shape(("a", "b", "c"), buckets=48))
    given = combiner.add_input(combiner.create_accumulator(), random_rows(200, False))
    before = given.digest
    twice = combiner.add_inputs(combiner.create_accumulator(), [given, given])
    assert given.digest == before
    assert twice.rows == 2 * given.rows
