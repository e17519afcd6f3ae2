"""Values inside lists, maps and MongoDB's wrappers, and the column types of polars."""

import datetime as dt
from itertools import chain

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchfit import Sketch
from sketchfit._base.errors import InputError
from sketchfit._input.files.contents import read_records
from tests.sketchfit.input.reading import Row, from_file, from_records, from_topic, id_of, write

RECORDS = [{"id": n, "y": n % 2, "v": [n + k / 2 for k in range(12)], "m": {"a": n, "b.c": -n}} for n in range(5)]
RECORDS[2] |= {"v": [7.0], "m": {"a": 2}}
RECORDS[3] |= {"v": None, "m": None}


def as_table(list_type):
    types = {"id": pa.int64(), "y": pa.int64(), "v": list_type, "m": pa.map_(pa.string(), pa.int64())}
    return pa.Table.from_pylist(RECORDS, pa.schema(types))


@pytest.mark.parametrize("list_type", [pa.list_(pa.float64()), pa.large_list(pa.float32())])
def test_items_are_named_by_place_and_key_through_every_door(list_type, tmp_path):
    options = {"features": ["v.0", "v.11", "m.a", "m.b.c"], "missing": "zero"}
    expected = [(0, 5.5, 0, 0), (1, 6.5, 1, -1), (7, 0, 2, 0), (0, 0, 0, 0), (4, 9.5, 4, -4)]
    pq.write_table(table := as_table(list_type), tmp_path / "e.parquet")
    write(tmp_path / "e.jsonl", RECORDS)
    sources = RECORDS, table, table.to_pylist(), pd.read_parquet(tmp_path / "e.parquet")
    outcomes = [from_topic(RECORDS, **options), *(from_records(each, **options) for each in sources)]
    outcomes += [from_file(path, **options) for path in tmp_path.iterdir()]
    assert [each.features for each in outcomes] == [expected] * 7
    assert from_records(table[1:], **options).features == expected[1:]
    for path in tmp_path.iterdir():
        assert from_file(path, features=["v", "m"]).plan.spec.features == (
            *(f"v.{k}" for k in range(12)),
            "m.a",
            "m.b.c",
        )
        assert len([*chain(*read_records(str(path), options["features"]))]) == 5


def test_a_vector_of_sparks_is_refused(tmp_path):
    vector = {"type": 0, "size": 3, "indices": [2], "values": [1.0]}
    pq.write_table(pa.table({"y": [1], "v": [vector]}), tmp_path / "e.parquet")
    for name in ("v", "v.values.0"):
        with pytest.raises(InputError, match="vector_to_array"):
            from_file(tmp_path / "e.parquet", features=[name])


def test_mongodbs_extended_json(tmp_path):
    values = [{"$numberInt": "1"}, {"$numberLong": "2"}, {"$numberDouble": "3.0"}, {"$numberDecimal": "4"}, 5]
    times = [{"$date": "1970-01-01T00:00:01Z"}, {"$date": {"$numberLong": "1000"}}] * 3
    documents = [{"id": {"$oid": f"a{x}"}, "x": value, "y": 1, "at": times[x]} for x, value in enumerate(values, 1)]
    expected = [Row(id_of(f"a{x}"), 1, (x,), 1, 10**6) for x in range(1, 6)]
    path = write(tmp_path / "e.json", documents)
    for outcome in (from_file(path, features=(), time_field="at"), from_topic(documents, time_field="at")):
        assert (outcome.rejections, outcome.rows) == ([], expected)
    assert from_records(documents, time_field="at").rows == expected
    assert from_file(path, features=["x.$numberDecimal"]).features == [(4,)]
    assert from_topic([{"x": {"$regex": "a"}, "y": 1}]).codes == ["bad_value"]


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["web", "app"])])
def test_categories_of_polars(kind):
    frame = pl.DataFrame(
        {"id": [1, 2, 3], "shop": ["app", "web", None], "y": [0, 1, 1], "d": [dt.date(2024, 5, 1)] * 3}
    )
    sketches = [Sketch([], categorical={"shop": ["web", "app"]}, missing="zero", logistic=False) for _ in range(2)]
    sketches[0].insert(typed := frame.with_columns(pl.col("shop").cast(kind)))
    sketches[1].insert(frame.to_dicts())
    assert sketches[0] == sketches[1]
    assert sketches[0].fit("squared").predict(typed) == pytest.approx([0, 1, 1])
    outcome = from_records(typed, features=["id"], key_field="shop")
    assert ([row.key for row in outcome.rows], outcome.rejections[0].event["shop"]) == (["app", "web"], None)
