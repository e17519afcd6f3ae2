"""Categories stay sparse from the decoder to the kernel, and give what the same features give when written out."""

import numpy as np
import pandas as pd
import pytest

from sketchfit._events.spec import EventSpec
from sketchfit._input.files import splits
from sketchfit._terms.encoding import FeatureEncoding
from tests.pipeline.local.simulation import Simulation
from tests.scenarios import FLAGS, START, digests, file_digests, history, rejections, run, snapshots
from transforms.windowing import pane_sums

WIDE = "--features=x1,bins(x2,-1,0,1),spline(x1,-1,0,1)", "--hashed=city=90", "--categorical=kind=a,b,c,d"


def table(count):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": range(count), "x1": rng.normal(size=count), "x2": rng.normal(size=count)})
    rows = rows.assign(city=rng.integers(200, size=count), kind=rng.choice([*"abcd" * 20, "z", None], count))
    return rows.assign(y=(rows.x1 + rng.logistic(size=count) > 0) * 1, w=rng.random(count), ts=START + rows.id % 100)


@pytest.mark.parametrize(
    "flags",
    [
        ["--missing=indicator", "--buckets=2000"],
        ["--buckets=600", "--memory=1MB", "--loss=squared", "--weight_field=w"],
        pytest.param(["--buckets=600", "--precise", "--l2=0.01"], marks=pytest.mark.slow),
        ["--buckets=2000", "--time_field=ts", "--window=1m", "--upsert", "--missing=zero"],
    ],
)
def test_files(flags, tmp_path, monkeypatch):
    assert EventSpec(label="y", features=["x1"], hashed={"city": 90}).feature_encoding.is_sparse
    table(12_000).to_parquet(source := tmp_path / "in.parquet", row_group_size=3000)
    monkeypatch.setattr(splits, "BATCH_ROWS", 1000)
    monkeypatch.setattr(pane_sums, "_WORTH_A_CALL", 100)
    found = []
    for out in (tmp_path / "sparse", tmp_path / "dense"):
        assert run("--input", source, "--output", out, "--label=y", *WIDE, *flags) == 0
        found.append((snapshots(out), sorted(map(str, rejections(out)))))
        monkeypatch.setattr(FeatureEncoding, "is_sparse", False)
    assert found[0] == found[1] and found[0][1]


def test_a_stream(tmp_path, clock, monkeypatch):
    events, flags = history(1500, 2)[0], ("--features=x1,x2", "--hashed=id=90", "--window=1m", "--l2=0.1")
    Simulation(tmp_path / "out", clock, *flags).send(events).settle()
    monkeypatch.setattr(FeatureEncoding, "is_sparse", False)
    assert digests(tmp_path / "out") == file_digests(tmp_path, events, *FLAGS, *flags)
