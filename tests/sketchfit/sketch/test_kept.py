"""A small sketch keeps its changes, and gives the fit on all rows."""

import io
import pickle
from dataclasses import replace

import fastavro
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given

import sketchfit
from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.loose import joined, opposite, pack
from sketchfit._sketch.netting import net
from sketchfit._sketch.peeling import peel
from sketchfit._sketch.rows import ADD, DELETE, Rows
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.storage import from_avro, to_avro
from tests.sketchfit.sketch.test_sketch import SEEDED, SEEDS, SHAPES, changes, made
from tests.tables import generate, inserts, parameters_of, sketch_of


def signed(rows, sign):
    return replace(rows, signs=np.full(len(rows), sign, np.int8))


@SEEDED
@given(SHAPES, SEEDS)
def test_netting_gives_the_bits_that_peeling_does(shape, seed):
    shape = replace(shape, buckets=3000, copies=5)
    rows = changes(shape, np.random.default_rng(seed))
    peeled, netted = peel(made(shape, rows).buckets()), net(joined([pack(rows, shape)], shape))[0]
    found = np.flatnonzero(peeled.keys >= 0)
    found = found[np.lexsort((peeled.keys[found], peeled.buckets.tables[found]))]
    assert netted.keys.tolist() == peeled.keys[found].tolist()
    assert netted.counts.tolist() == peeled.buckets.counts[found].tolist()
    assert netted.sums.tobytes() == peeled.buckets.sums()[found].tobytes()
    assert netted.is_plain == (set(netted.counts.tolist()) <= {1} and len(set(netted.keys.tolist())) == len(found))


@SEEDED
@given(SHAPES, SEEDS)
def test_the_same_changes_give_the_same_file_however_they_are_split_and_passed_on(shape, seed):
    rng = np.random.default_rng(seed)
    rows = changes(shape, rng)
    rows = Rows.concatenate([rows, opposite(rows[rows.signs != ADD][::2], shape)])
    total = Sketch(shape)
    for piece in np.array_split(rng.permutation(len(rows)), rng.integers(1, 9)):
        total = pickle.loads(pickle.dumps(total + from_avro(to_avro(made(shape, rows[piece]), {}))[0]))
    assert total.has_buckets == (len(rows) > shape.most_kept)
    assert to_avro(total, {}) == to_avro(made(shape, rows), {})


def test_a_sketch_that_has_outgrown_its_changes_remembers_that_when_it_is_empty():
    rows = inserts(*generate("normal", True, 500, 2))
    sketch = made(sketch_of(rows.features, rows.targets, buckets=60).shape, rows, signed(rows, DELETE))
    assert not sketch.stored_rows
    assert Sketch.from_wire(sketch.to_wire()).has_buckets and from_avro(to_avro(sketch, {}))[0].has_buckets


@pytest.mark.parametrize(("rows", "exact"), [(32_768, True), (32_769, False)])
def test_the_limit_is_a_number_of_changes(rows, exact):
    assert fit_sketch(sketch_of(*generate("normal", True, rows, 2)), FitOptions()).exact == exact


def test_deletes_updates_and_adds_give_the_fit_on_the_rows_that_remain():
    features, labels = generate("student", True, 20_000, 4)
    wrong, part = features.copy(), np.arange(20_000) // 2000
    wrong[part == 1] *= 50
    wrong[part == 2] -= 0.25
    first, last = inserts(wrong, labels), inserts(features, labels)
    adds = replace(signed(last[part == 2], ADD), values=np.full((2000, 4), 0.25))
    sketch = made(sketch_of(features, labels).shape, first, signed(first[part < 2], DELETE), last[part == 1], adds)
    model = fit_sketch(sketch, FitOptions()).to_dict()
    assert (model["exact"], model["rows"], model["sketch"]["sampled_rows"]) == (True, 18_000, 18_000)
    oracle = sm.Logit(labels[part > 0], sm.add_constant(features[part > 0])).fit(disp=False, tol=1e-12)
    assert parameters_of(model) == pytest.approx(oracle.params, abs=1e-8)


def test_every_duplicate_and_orphan_is_found():
    rows = inserts(*generate("normal", True, 20_003, 2))
    sketch = made(sketch_of(rows.features, rows.targets).shape, rows[3:], rows[3:8], signed(rows[:3], DELETE))
    duplicates, orphans = (warning["message"] for warning in fit_sketch(sketch, FitOptions()).warnings)
    assert "more than once: 5;" in duplicates and "no row: 3;" in orphans


def test_the_fit_does_not_tell_whether_the_rows_were_kept_or_peeled():
    small, passing = (
        sketch_of(*generate("normal", True, 500, 3)),
        inserts(*generate("cauchy", True, 20_000, 3), first_id=500),
    )
    large = small + made(small.shape, passing, signed(passing, DELETE))
    assert large.has_buckets and fit_sketch(large, FitOptions()) == fit_sketch(small, FitOptions())


def test_the_papers_estimator_reads_only_the_buckets():
    model = fit_sketch(sketch_of(*generate("normal", True, 12_000, 3)), FitOptions(estimator="paper"))
    assert not model.exact and model.sketch["sampled_rows"] < 6000


def test_a_deleted_row_is_not_in_the_stored_file():
    rows = inserts(*generate("normal", True, 100, 2))
    shape = sketch_of(rows.features, rows.targets).shape
    stored = [to_avro(each, {}) for each in (made(shape, rows, signed(rows[:10], DELETE)), made(shape, rows[10:]))]
    after, never = (next(fastavro.reader(io.BytesIO(each))) for each in stored)
    assert after["row_planes"] == never["row_planes"] and (after["changes"], never["changes"]) == (110, 90)


def test_the_python_sketch_is_exact_through_saving_adding_and_subtracting(tmp_path):
    features, targets = generate("normal", False, 30_001, 2)
    parts = [sketchfit.Sketch(["a", "b"], logistic=False) for _ in range(2)]
    for at, sketch in enumerate(parts):
        sketch.insert(features[at::2], targets[at::2], np.arange(30_001)[at::2])
        sketch.save(tmp_path / f"{at}.avro")
    total = sum(sketchfit.Sketch.load(tmp_path / f"{at}.avro") for at in range(2))
    oracle = sm.QuantReg(targets, sm.add_constant(features)).fit(p_tol=1e-9, max_iter=5000)
    assert total.fit().fields["exact"] and parameters_of(total.fit().fields) == pytest.approx(oracle.params, abs=1e-4)
    assert (total - parts[1]).fit().fields == parts[0].fit().fields
