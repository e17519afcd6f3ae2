"""A table's own schema and its deleted rows. The libraries' own scans are the oracle."""

import json
import struct
import uuid
import zlib

import deltalake
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg import manifest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.table.snapshots import Operation, Snapshot, Summary
from pyiceberg.table.update import AddSnapshotUpdate, SetSnapshotRefUpdate
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType
from pyroaring import BitMap

from sketchfit._base.errors import InputError
from tests.sketchfit.input.reading import from_file, from_records, write

COUNT = 2000
NUMBERS = np.arange(COUNT)
ROWS = pa.table(
    {
        "id": NUMBERS,
        "x": NUMBERS / 2,
        "unit price": NUMBERS / 4,
        "m": pa.StructArray.from_arrays([NUMBERS + 0.5, NUMBERS * 3.0], ["a", "b"]),
        "l": [[{"a": n, "b": -n}] for n in range(COUNT)],
        "y": NUMBERS % 2,
    }
)


def assert_same(path, scanned, **options):
    ours, theirs = from_file(path, split_bytes=10_000, **options), from_records(scanned, **options)
    assert len(ours.rows) == len(theirs.rows) > 0
    assert (set(ours.rows), sorted(ours.codes)) == (set(theirs.rows), sorted(theirs.codes))
    return ours


def iceberg(folder, **properties):
    catalog = SqlCatalog("lake", uri=f"sqlite:///{folder}/catalog.db", warehouse=f"file://{folder}")
    catalog.create_namespace("db")
    return catalog.create_table("db.t", ROWS.schema, properties={"write.parquet.row-group-limit": "300"} | properties)


def test_icebergs_renamed_dropped_and_added_columns(tmp_path):
    (table := iceberg(tmp_path)).append(ROWS)
    for renames in ({"m.a": "c", "l.a": "c"}, {"m.b": "a", "l.b": "a"}):
        with table.update_schema() as update:
            for path, name in renames.items():
                update.rename_column(path, name)
    with table.update_schema() as update:
        update.delete_column("x")
    assert from_file(table.metadata_location, features=()).plan.spec.features == ("unit price", "m.c", "m.a")
    with table.update_schema() as update:
        update.add_column("x", DoubleType())
    table.append(pa.Table.from_pylist([{"id": -1, "x": 5.0, "y": 1}], table.schema().as_arrow()))
    scanned = table.scan().to_arrow()
    assert_same(table.metadata_location, scanned, features=["m.a", "l.0.a", "unit price"])
    assert assert_same(table.metadata_location, scanned).features == [(5,)]


def test_a_file_that_a_table_lists_is_read_whatever_its_name(tmp_path):
    table = iceberg(tmp_path)
    (hidden := tmp_path / "db/t/data/_hm1tw").mkdir(parents=True)
    pq.write_table(ROWS, hidden / ".part.bin")
    table.add_files([f"file://{hidden}/.part.bin"])  # it has no field ids, so the table maps its names
    with table.update_schema() as update:
        update.rename_column("x", "z")
    assert len(assert_same(table.metadata_location, table.scan().to_arrow(), features=["z"]).rows) == COUNT


class DeleteManifest(manifest.ManifestWriterV2):
    def content(self):
        return manifest.ManifestContent.DELETES


def with_delete_file(table, content, rows):
    """pyiceberg reads delete files, but writes none."""
    last, name, number = table.current_snapshot(), f"{table.location()}/metadata/{uuid.uuid4()}", uuid.uuid4().int >> 66
    pq.write_table(rows, f"{name}.parquet".removeprefix("file://"))
    about = {"file_format": manifest.FileFormat.PARQUET, "partition": Record(), "file_size_in_bytes": 1}
    file = manifest.DataFile.from_args(content=content, file_path=f"{name}.parquet", record_count=len(rows), **about)
    with DeleteManifest(table.spec(), table.schema(), table.io.new_output(f"{name}.avro"), number, "null") as writer:
        writer.add(manifest.ManifestEntry.from_args(status=manifest.ManifestEntryStatus.ADDED, data_file=file))
    output, sequence = table.io.new_output(f"{name}-list.avro"), last.sequence_number + 1
    with manifest.write_manifest_list(2, output, number, last.snapshot_id, sequence, "null") as listing:
        listing.add_manifests([*last.manifests(table.io), writer.to_manifest_file()])
    ids = {"snapshot_id": number, "parent_snapshot_id": last.snapshot_id, "sequence_number": sequence}
    snapshot = Snapshot(**ids, manifest_list=output.location, summary=Summary(Operation.DELETE), schema_id=0)
    updates = (
        AddSnapshotUpdate(snapshot=snapshot),
        SetSnapshotRefUpdate(snapshot_id=number, ref_name="main", type="branch"),
    )
    table._do_commit(updates, ())


def test_icebergs_delete_files(tmp_path):
    (table := iceberg(tmp_path)).append(ROWS)
    (path,) = (task.file.file_path for task in table.scan().plan_files())
    for places in (NUMBERS[::7], NUMBERS[300:900]):
        rows = pa.table({"file_path": [path] * len(places), "pos": places})
        with_delete_file(table, manifest.DataFileContent.POSITION_DELETES, rows)
    assert len(assert_same(table.metadata_location, table.scan().to_arrow()).rows) == 1200
    with_delete_file(table, manifest.DataFileContent.EQUALITY_DELETES, pa.table({"id": [1]}))
    with pytest.raises(InputError, match=r"equality deletes.*rewrite_data_files"):
        from_file(table.metadata_location)


def scan_delta(root):
    return pa.table(
        deltalake.QueryBuilder().register("t", deltalake.DeltaTable(root)).execute("SELECT * FROM t").read_all()
    )


def test_deltas_added_column(tmp_path):
    deltalake.write_deltalake(tmp_path, ROWS.drop_columns("x")[:500])
    deltalake.write_deltalake(tmp_path, ROWS[500:], mode="append", schema_mode="merge")
    outcome = assert_same(tmp_path, scan_delta(tmp_path))
    assert (len(outcome.rows), outcome.rejections[0].event["m"]) == (1500, {"a": 0.5, "b": 0})


@pytest.mark.parametrize("mode", ["name", "id"])
def test_deltas_column_mapping_and_deletion_vectors(mode, tmp_path):
    """By the protocol, since deltalake writes neither."""

    def column(name, kind, number, stored=None):
        about = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": stored or f"col-{number}"}
        return {"name": name, "type": kind, "nullable": True, "metadata": about}

    def field(name, kind, number):
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})

    inner = pa.struct([field("a", pa.float64(), 5), field("b", pa.float64(), 6)])
    stored = pa.schema([field("col-1", pa.int64(), 1), field("col-2", pa.int64(), 2), field("col-4", inner, 4)])
    (folder := tmp_path / "a b%").mkdir()
    pq.write_table(pa.table([ROWS["id"], ROWS["y"], ROWS["m"].cast(inner)], stored), folder / "1.parquet", 300)
    swapped = {"type": "struct", "fields": [column("b", "double", 5, "a"), column("a", "double", 6, "b")]}
    fields = [column("id", "long", 1), column("y", "long", 2), column("shop", "string", 3), column("m", swapped, 4)]

    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + BitMap([*range(0, 1500, 7), *range(300, 900)]).serialize()
    (tmp_path / "vector.bin").write_bytes(struct.pack(">BI", 1, len(bitmap)) + bitmap + zlib.crc32(bitmap).to_bytes(4))
    vector = {"storageType": "p", "pathOrInlineDv": f"file://{tmp_path}/vector.bin", "offset": 1}
    features = ["columnMapping", "deletionVectors"]
    file = {"path": "a%20b%25/1.parquet", "size": (folder / "1.parquet").stat().st_size, "modificationTime": 0}
    log = [
        {
            "protocol": {
                "minReaderVersion": 3,
                "minWriterVersion": 7,
                "readerFeatures": features,
                "writerFeatures": features,
            }
        },
        {
            "metaData": {
                "id": "t",
                "format": {"provider": "parquet", "options": {}},
                "schemaString": json.dumps({"type": "struct", "fields": fields}),
                "partitionColumns": ["shop"],
                "configuration": {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "6"},
            }
        },
        {
            "add": file
            | {"partitionValues": {"col-3": "web"}, "dataChange": True, "stats": json.dumps({"numRecords": COUNT})}
            | {"deletionVector": vector | {"sizeInBytes": len(bitmap), "cardinality": 729}}
        },
    ]
    write(tmp_path / "_delta_log" / f"{0:020}.json", log)
    outcome = assert_same(f"file://{tmp_path}", scan_delta(tmp_path), features=["m.a"], key_field="shop")
    assert (len(outcome.rows), outcome.rows[0].features, outcome.rows[0].key) == (COUNT - 729, (3,), "web")
