import numpy as np
import pandas as pd
import pytest

from sketchfit._base.errors import InputError
from sketchfit._terms.encoding import FeatureEncoding
from sketchfit.features import feature_matrix
from tests.sketchfit.input.reading import from_topic, spec_of

OPTIONS = {"features": ["size", "x"], "categorical": {"size": ["S", "M", "L"]}, "hashed": {"shop": 4}}
EVENTS = [
    {"x": n, "size": size, "shop": shop, "y": 1} for n, (size, shop) in enumerate([("S", "a"), ("l", 17), ("M", "17")])
]


def test_categories_get_readable_names_and_a_baseline():
    assert spec_of(**OPTIONS).feature_names == ("size=M", "size=L", "x", "shop#0", "shop#1", "shop#2", "shop#3")
    matrix = np.array(from_topic(EVENTS, **OPTIONS).features)
    assert matrix[:, :3].tolist() == [[0, 0, 0], [0, 1, 1], [1, 0, 2]]
    assert matrix[:, 3:].sum(axis=1).tolist() == [1, 1, 1]
    assert matrix[1, 3:].tolist() == matrix[2, 3:].tolist()


def test_a_value_keeps_its_hashed_feature_in_every_release():
    events = [{"shop": shop, "y": 1} for shop in ("north", "São Paulo", 17)]
    assert np.argmax(from_topic(events, features=[], hashed={"shop": 1000}).features, axis=1).tolist() == [
        300,
        616,
        379,
    ]


def test_categories_that_cannot_be_used():
    events = [EVENTS[0] | {"size": "XL"}, EVENTS[0] | {"shop": None}, {"op": "add", "id": 1, "size": "M", "y": 1}]
    assert from_topic(events, **OPTIONS).codes == ["unknown_level", "missing_value", "bad_op"]
    assert from_topic(events[1:2], missing="zero", **OPTIONS).features == [(0,) * 7]


@pytest.mark.parametrize("table", [list, pd.DataFrame])
def test_a_stored_encoding_repeats_itself(table):
    stored = FeatureEncoding.from_json(spec_of(**OPTIONS).encoding)
    matrix, reasons = feature_matrix(table([*EVENTS, EVENTS[0] | {"size": "XL"}]), stored)
    assert [tuple(row) for row in matrix[:3]] == from_topic(EVENTS, **OPTIONS).features
    assert np.isnan(matrix[3]).all()
    assert "'XL'" in reasons[3]


def test_an_encoding_of_a_newer_release_is_refused():
    with pytest.raises(InputError, match="newer release"):
        FeatureEncoding.from_json(spec_of().encoding.replace("{", '{"splines":1,', 1))
