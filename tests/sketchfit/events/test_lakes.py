"""Folders as Hive, Spark, Delta Lake and Iceberg leave them, written by those libraries where there is one."""

import datetime as dt
import gzip
import json
import sys
from decimal import Decimal
from itertools import chain
from pathlib import Path

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pyiceberg.types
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


def versions_of_iceberg(folder, count):
    """Returns the table's folder, and the metadata of versions that have one row more each."""
    catalog = SqlCatalog("lake", uri=f"sqlite:///{folder}/catalog.db", warehouse=f"file://{folder}")
    catalog.create_namespace("db")
    table, versions = catalog.create_table("db.t", TABLE.schema), []
    for number in range(count):
        table.append(TABLE[number : number + 1])
        versions.append(Path(table.metadata_location.removeprefix("file://")).read_bytes())
    return folder / "db/t", versions


def test_icebergs_version_hint_may_lag_and_its_metadata_be_compressed(tmp_path):
    root, versions = versions_of_iceberg(tmp_path, 3)
    write(root / "metadata/version-hint.text", "1\r\n")
    for number, ending in enumerate((".metadata.json", ".gz.metadata.json", ".metadata.json.gz"), 1):
        data = versions[number - 1]
        write(root / f"metadata/v{number}{ending}", gzip.compress(data) if "gz" in ending else data)
        assert len(found(root)) == number
    write(root / "metadata/version-hint.text", "7")
    with pytest.raises(InputError, match="whose version hint '7' names no file"):
        found(root)


def test_a_version_hint_that_does_not_lead_to_the_last_version_is_refused(tmp_path):
    root, versions = versions_of_iceberg(tmp_path, 3)
    write(root / "metadata/version-hint.text", next(root.glob("metadata/00001-*.json")).name)
    with pytest.raises(InputError, match=r"there is a later version: .*/00003-"):
        found(root)
    write(root / "metadata/version-hint.text", "8")
    write(root / "metadata/v8.metadata.json", versions[0])
    write(root / "metadata/12345678-1234-1234-1234-123456789abc.metadata.json", versions[1])  # not yet committed
    assert len(found(root)) == 1
    last = write(root / "metadata/v10.metadata.json", versions[2])
    with pytest.raises(InputError, match=r"leads to v8, although there is a later version: .*/v10.metadata.json"):
        found(root)
    assert len(found(last)) == 3


@pytest.mark.parametrize("kind", ["variant", "geometry", "geography", "unknown", "timestamptz_ns", "uuid", "time"])
def test_of_icebergs_types_only_a_variant_keeps_the_other_columns_from_being_read(kind, tmp_path):
    root, (data,) = versions_of_iceberg(tmp_path, 1)
    (metadata := json.loads(data))["schemas"][0]["fields"].append(
        {"id": 9, "name": "v", "type": kind, "required": False}
    )
    path = write(root / "metadata/v1.metadata.json", json.dumps(metadata))
    if kind != "variant" and (not kind.startswith("geo") or hasattr(pyiceberg.types, "GeometryType")):
        assert found(path) == [(1, "a b")]
        return
    with pytest.raises(InputError, match=f"a column of the type {kind}"):
        found(path)


MOMENT = dt.datetime(2024, 5, 1, 1, 30)


@pytest.mark.parametrize(
    ("stored", "shown"),
    [
        (pa.array([Decimal("1.5")], pa.decimal128(4, 1)), pa.decimal128(6, 2)),
        (pa.array([7], pa.int32()), pa.decimal128(12, 2)),
        (pa.array([0.3], pa.float32()), pa.float64()),
        (pa.array([MOMENT], pa.timestamp("ms")), pa.timestamp("us", "UTC")),
        (pa.array([MOMENT.date()]), pa.timestamp("us")),
    ],
)
@pytest.mark.parametrize("is_in_list", [False, True])
def test_a_files_values_get_the_types_of_its_table(stored, shown, is_in_list, tmp_path):
    def table(values):
        return pa.table({"x": [1], "y": [0], "v": pa.ListArray.from_arrays([0, 1], values) if is_in_list else values})

    deltalake.write_deltalake(root := tmp_path / "t", table(stored.cast(shown)))
    name = "v.0" if is_in_list else "v"
    options = {"time_field": name, "timezone": "Asia/Tokyo"} if pa.types.is_temporal(shown) else {"key_field": name}
    expected = from_file(root, **options).rows
    pq.write_table(table(stored), next(root.glob("*.parquet")))
    assert [(row.time, row.key) for row in from_file(root, **options).rows] == [(expected[0].time, expected[0].key)]
