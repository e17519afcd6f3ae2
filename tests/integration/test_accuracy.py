"""Loss ratios through the real command, on public data. tests/benchmarks/one_pass.py measures them on more seeds."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchfit._regression.model import mean_loss
from sketchfit._regression.options import FitOptions
from tests.datasets import dataset_path
from tests.scenarios import run, snapshots
from tests.tables import BEST_KNOWN, FLIGHT_FEATURES, LABELS, load, parameters_of


def input_flags(name, folder):
    if name == "flights":
        return "--input", dataset_path(name), "--label", "arr_delay", "--features", ",".join(FLIGHT_FEATURES)
    if name in LABELS:
        return "--input", dataset_path(name), "--label", LABELS[name]
    features, labels = load(name)
    columns = {f"x{at}": column for at, column in enumerate(features.T)}
    pq.write_table(pa.table({"id": np.arange(len(labels)), **columns, "y": labels}), folder / "rows.parquet")
    return "--input", folder / "rows.parquet", "--label", "y"


@pytest.mark.parametrize(
    ("name", "loss", "limit"),
    [
        ("kddcup", "logistic", 1.25),
        ("kddcup", "l1", 1.03),
        ("covertype", "logistic", 1.005),
        ("covertype", "l1", 1.01),
        ("synthetic", "logistic", 1.01),
        ("flights", "l1", 1.01),
    ],
)
def test_the_median_loss_ratio(tmp_path, name, loss, limit):
    options, ratios = FitOptions(loss), []
    flags = *input_flags(name, tmp_path), "--loss", loss, "--buckets", 2048 if options.logistic else 4096
    for seed in range(5):
        assert run(*flags, "--seed", seed, "--output", tmp_path / str(seed)) == 0
        (model,) = snapshots(tmp_path / str(seed)).values()
        assert model["sketch"]["stored_rows"] <= 22_000
        ratios.append(mean_loss(*load(name, options.logistic), options, parameters_of(model)) / BEST_KNOWN[name, loss])
    assert 0.999 < np.median(ratios) <= limit
