"""A float of 32 or 16 bits that lies on a threshold is read as the same table in CSV is."""

import warnings

import duckdb
import fastavro
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchfit import ModelWarning, Sketch
from tests.expressions import model_of
from tests.sketchfit.input.reading import from_file, from_records, from_topic

DECIMALS = [0.1, 0.3, 0.7, 0.9]  # as floats, some lie above themselves and some below
TERMS = [
    "x>0.3",
    "x<=0.1",
    "x>=0.7",
    "x<0.9",
    "x==0.3",
    "x!='0.7'",
    "bins(x,0.3,0.7,0.9)",
    "clip(x,0.3,0.7)",
    "x-0.3>0",
]
OPTIONS = {"features": TERMS, "categorical": {"x": ["0.1", "0.3", "*"]}, "label": "c", "positive": "0.7"}


def table_of(kind):
    values = np.array(DECIMALS, kind)
    return pa.table({"id": range(4), "x": values, "c": values})


def read(outcome):
    return [(*row.features, row.target) for row in outcome.rows]


@pytest.mark.parametrize("kind", [np.float32, np.float16])
def test_every_format_reads_them_as_their_decimals(kind, tmp_path):
    expected, table = read(from_records(table_of(float), **OPTIONS)), table_of(kind)
    pq.write_table(table, tmp_path / "rows.parquet")
    scalars = [{"id": n, "x": kind(x), "c": kind(x)} for n, x in enumerate(DECIMALS)]
    outcomes = [from_records(rows, **OPTIONS) for rows in (table, table.to_pandas(), scalars)]
    outcomes.append(from_file(tmp_path / "rows.parquet", **OPTIONS))
    if kind is np.float32:
        fields = [{"name": "id", "type": "int"}, *({"name": name, "type": "float"} for name in "xc")]
        with (tmp_path / "rows.avro").open("wb") as file:
            fastavro.writer(file, {"type": "record", "name": "Row", "fields": fields}, table.to_pylist())
        outcomes += [from_file(tmp_path / "rows.avro", **OPTIONS), from_topic(table.to_pylist(), **OPTIONS)]
    assert [row[-1] for row in expected] == [0, 0, 1, 0]
    assert [read(outcome) for outcome in outcomes] == [expected] * len(outcomes)


@pytest.mark.parametrize("kind", [np.float32, np.float16])
def test_predictions_and_sql_agree_with_the_decimals(kind, tmp_path):
    frame = pd.DataFrame({"x": np.array(DECIMALS * 3, kind), "y": np.arange(12.0) ** 2})
    (sketch := Sketch(TERMS, loss="squared", categorical=OPTIONS["categorical"])).insert(frame)
    model, decimals = sketch.fit(l2=0.1), pd.DataFrame({"x": DECIMALS * 3})
    frame.to_parquet(path := tmp_path / "rows.parquet")
    in_sql = duckdb.sql(f"SELECT {model.to_sql()} AS p FROM '{path}'").df().p.to_numpy()
    for found in (model.predict(frame), model.predict(frame.astype(float).to_dict("records")), in_sql):
        assert found == pytest.approx(model.predict(decimals), rel=1e-12)
    assert model.fields["format_version"] == 3


@pytest.mark.parametrize("kind", [np.float32, np.float16])
def test_an_array_of_them(kind):
    (sketch := Sketch(["x", "x>0.3"], loss="squared")).insert(pd.DataFrame({"x": DECIMALS, "y": [1, 1, 5, 5]}))
    assert sketch.fit().predict(pd.DataFrame({"x": np.array(DECIMALS, kind)})) == pytest.approx([1, 1, 5, 5])
    (sketch := Sketch([], loss="squared", categorical={"x": DECIMALS})).insert(np.array([DECIMALS], kind).T, range(4))
    assert [*sketch.fit().coefficients.values()] == pytest.approx([1, 2, 3])


def test_a_knot_that_was_found_among_them_takes_its_decimal_too():
    model = model_of(["bins(x,n=2)"], knots={"bins(x,n=2)": [float(np.float32(0.3))]})
    assert model.predict([{"x": 0.29}, {"x": 0.3}]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("term", "value"),
    [("x>0.3", 0.30000001), ("x>0.3", 1229 / 4096), ("x>1000000.1", 1000000.125), ("x>123456790", 123456792)],
)
def test_a_double_near_a_threshold_stays_where_it_is(term, value):
    assert from_topic([{"x": value, "y": 1}], features=[term]).features == [(1,)]


@pytest.mark.parametrize("term", ["x*10>3", "x+0.1>0.4", "bins(x*10,7)"])
def test_arithmetic_before_a_threshold_is_told(term):
    with warnings.catch_warnings(action="error"):
        Sketch([term], label="c", loss="squared").insert(table_of(float))
    with pytest.warns(ModelWarning, match="compare x itself"):
        Sketch([term], label="c", loss="squared").insert(table_of(np.float32))
