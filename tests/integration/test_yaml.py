"""Beam YAML can call the transforms."""

import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.yaml.yaml_transform import expand_pipeline

from tests.scenarios import ROOT, file_digests, snapshots
from tests.test_docs import blocks
from tests.transforms.test_library import ROWS, local_pipeline


def test_the_manuals_beam_yaml_gives_the_commands_snapshots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pq.write_table(pa.Table.from_pylist(ROWS), tmp_path / "orders.parquet")
    ((_, text),) = blocks(ROOT / "docs/guides/beam.md", "yaml")
    with local_pipeline() as pipeline:
        expand_pipeline(pipeline, text, validate_schema=None)
    flags = "--label=y", "--features=x1,x2", "--time_field=ts", "--time_unit=s", "--window=1m", "--l2=0.01"
    file_digests(tmp_path, ROWS, *flags)
    assert snapshots(tmp_path / "models") == snapshots(tmp_path / "reference")
