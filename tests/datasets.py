"""The public data sets that tests and benchmarks read, from the folder named by SKETCHFIT_DATA."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("SKETCHFIT_DATA", Path(__file__).parents[2] / "shared" / "data"))


def dataset_path(name):
    """The Parquet file of a data set. Skips the calling test where it is absent."""
    path = FOLDER / f"{name}.parquet"
    if not path.exists():
        pytest.skip(f"{path.name} is absent: set SKETCHFIT_DATA to the folder that holds it")
    return path
