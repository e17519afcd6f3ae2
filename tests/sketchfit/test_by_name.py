"""Nothing depends on the order of a snapshot's keys, or of a record's fields."""

import json
from collections import namedtuple
from dataclasses import make_dataclass

import numpy as np
import pytest

from sketchfit import InputError, Sketch, Snapshot, to_frame
from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._sketch import sketch as core
from sketchfit._sketch.ids import hash_ids
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._snapshots.document import snapshot_document
from tests.outputs import table

FEATURES, LABELS = table(400)
ROWS = [{"z": z, "a": a, "size": "sml"[n % 3]} for n, (z, a) in enumerate(FEATURES.tolist())]


def sorted_like_jq(model):
    return Snapshot.from_json(json.dumps(model.fields, sort_keys=True))


def fitted(rows=ROWS):
    sketch = Sketch(["z", "size", "a"], categorical={"size": ["s", "m", "l"]})
    sketch.insert(rows, LABELS, range(len(rows)))
    return sketch.fit()


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_sorting_a_snapshots_keys_changes_nothing():
    model = fitted()
    shuffled, matrix, expected = sorted_like_jq(model), model.encode(ROWS), model.predict(ROWS)
    assert list(shuffled.fields["coefficients"]) != list(model.fields["coefficients"])
    assert (shuffled.predict(ROWS) == expected).all()
    assert (shuffled.predict(matrix) == expected).all()
    assert shuffled.to_sklearn().predict_proba(matrix)[:, 1] == pytest.approx(expected)
    assert to_frame([shuffled], errors=True).equals(to_frame([model], errors=True))


def test_a_model_of_a_bare_shape_keeps_its_order_too():
    sketch = core.Sketch(Shape(["z", "a"]))
    sketch.apply(Rows(hash_ids(np.arange(400)), np.ones(400, np.int8), FEATURES, LABELS.astype(float)))
    model = Snapshot(snapshot_document(fit_sketch(sketch, FitOptions()), sketch.shape, None, None))
    assert sorted_like_jq(model).predict(FEATURES) == pytest.approx(model.predict(ROWS))


@pytest.mark.parametrize("make", [namedtuple, make_dataclass])
def test_named_records_go_by_their_fields(make):
    records = [make("Record", ["a", "size", "z"])(**row) for row in ROWS]
    model = fitted(records)
    assert model == fitted()
    assert (model.predict(records) == model.predict(ROWS)).all()
    assert model.predict(records[0]) == model.predict(ROWS[0])


def test_a_named_tuple_of_other_fields_is_still_an_array():
    model = fitted()
    assert model.predict(namedtuple("Row", "p q r s")(1, 0, 1, 30)) == model.predict([1, 0, 1, 30])


def test_advice_is_given_only_where_the_caller_can_follow_it():
    with pytest.raises(InputError, match=r"'a' is missing$"):
        fitted().predict({"z": 1, "size": "m"})
    with pytest.raises(InputError, match=r"`positive`, or pass `logistic=False`$"):
        Sketch(["x"]).insert({"id": 1, "x": 1, "y": "a: --b"})
