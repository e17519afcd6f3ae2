"""Folders as Hive, Spark, Delta Lake and Iceberg leave them, written by those libraries where there is one."""

import datetime as dt
import sys
from itertools import chain

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog

from sketchfit._base.errors import InputError
from sketchfit._events.files import read_records
from tests.sketchfit.events.reading import from_file, write

TABLE = pa.table({"x": [1, 2, 3, 4], "y": [0, 1, 0, 1], "shop": ["a b", "São/Paulo", "a b", None], "n": [5, 5, 6, 6]})


def found(path, **options):
    return sorted((*row.features, row.key) for row in from_file(path, key_field="shop", **options).rows)


def test_partitions_are_columns_that_options_can_name(tmp_path):
    pq.write_to_dataset(TABLE, tmp_path, ["shop", "n"])
    assert found(tmp_path, features=["x", "n"]) == [(1, 5, "a b"), (2, 5, "São/Paulo"), (3, 6, "a b")]
    assert found(tmp_path / "shop=a%20b") == found(tmp_path / "shop=a*/*/*.parquet") == [(1, "a b"), (3, "a b")]
    outcome = from_file(tmp_path, features=(), key_field="shop")
    assert (outcome.plan.spec.features, outcome.codes) == (("x",), ["missing_value"])
    assert "columns 'n', which count only if" in outcome.plan.notes[-1]
    assert {"x": 2, "y": 1, "shop": "São/Paulo", "n": "5"} in chain(*read_records(str(tmp_path), ["shop"]))


def test_a_delta_table_is_read_at_its_current_version(tmp_path, monkeypatch):
    deltalake.write_deltalake(root := tmp_path / "t", TABLE, partition_by=["shop"])
    deltalake.DeltaTable(root).update(new_values={"x": 7}, predicate="x = 1")
    deltalake.DeltaTable(root).delete("x = 2")
    for path in (root, tmp_path, root / "*/*.parquet", root / "shop=a%20b"):
        assert found(path) == [(3, "a b"), (7, "a b")], path
    monkeypatch.setitem(sys.modules, "deltalake", None)
    monkeypatch.delitem(sys.modules, "sketchfit._events.files.delta")
    with pytest.raises(InputError, match=r"is a Delta table.*sketchfit\[delta\]"):
        found(root)


def test_an_iceberg_table_is_read_at_the_version_that_is_named(tmp_path):
    catalog = SqlCatalog("lake", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("db")
    table, root = catalog.create_table("db.t", TABLE.schema), tmp_path / "db/t"
    table.append(TABLE)
    table.delete("x < 3")
    current = table.metadata_location.removeprefix("file://")
    for path in (root, root / "data"):
        with pytest.raises(InputError, match=f"is an Iceberg table.*such as {current}"):
            found(path)
    assert found(current) == [(3, "a b")]
    write(root / "metadata/version-hint.text", current.rpartition("/")[2])
    assert found(root) == [(3, "a b")]
    with table.update_schema() as update:
        update.rename_column("n", "m")
    assert found(table.metadata_location, features=["m"]) == [(6, "a b")]


@pytest.mark.parametrize(("log", "kind"), [(".hoodie/hoodie.properties", "Hudi"), ("_delta_log/0.json", "Delta")])
def test_a_table_that_cannot_be_read_is_refused_by_name(log, kind, tmp_path):
    pq.write_table(TABLE, tmp_path / "part.parquet")
    write(tmp_path / log, "{}")
    with pytest.raises(InputError, match=f"is a {kind} table"):
        found(tmp_path)


def test_a_page_that_fails_its_checksum(tmp_path):
    pq.write_table(
        pa.table({"x": [1234.5], "y": [1]}), path := tmp_path / "e.parquet", compression=None, write_page_checksum=True
    )
    path.write_bytes(path.read_bytes().replace(bytes(pa.array([1234.5]).buffers()[1]), bytes(8), 1))
    with pytest.raises(InputError, match="checksum"):
        from_file(path)


def test_int96_times_are_instants_and_do_not_wrap(tmp_path):
    times = [dt.datetime(year, 5, 1, tzinfo=dt.UTC) for year in (2024, 2999, 9999)]
    table = pa.table({"x": [1] * 3, "y": [1] * 3, "at": [{"ts": time} for time in times], "ts": times})
    pq.write_table(table, path := tmp_path / "e.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    for name in ("ts", "at.ts"):
        outcome = from_file(path, time_field=name, timezone="Asia/Tokyo")
        assert [row.time for row in outcome.rows] == [time.timestamp() * 10**6 for time in times[:2]]
        assert outcome.codes == ["bad_time"]
