"""The same seeded rows, of an id, ten features and a label, in each format that the file benchmarks need."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tests.benchmarks.files_peers import FEATURES


@dataclass
class Data:
    folder: Path

    def file(self, kind, rows):
        path = self.folder / f"{rows}.{kind}"
        if not path.exists():
            self.folder.mkdir(exist_ok=True)
            _write(_frame(kind, rows), kind, unfinished := path.with_name("unfinished"))
            unfinished.rename(path)
        return str(path)


def _frame(kind, rows):
    import polars as pl

    rng = np.random.default_rng(0)
    features = rng.normal(size=(len(FEATURES), rows))
    labels = rng.random(rows) < 1 / (1 + np.exp(-np.linspace(-1, 1, len(FEATURES)) @ features))
    columns = dict(zip(FEATURES, features.round(4) if kind in ("jsonl", "csv") else features, strict=True))
    keys = {"key": rng.permutation(rows) // 100} if kind == "keyed.parquet" else {}
    return pl.DataFrame({"id": np.arange(rows), **keys, **columns, "y": labels.astype(np.int64)})


def _write(frame, kind, path):
    import polars as pl
    import pyarrow.parquet as pq
    from vowpalwabbit import Workspace

    if kind.endswith("parquet"):
        pq.write_table(frame.to_arrow(), path)  # with Arrow's defaults, as pandas writes it
    elif kind.endswith("jsonl"):
        frame.write_ndjson(path)
    elif kind == "csv":
        frame.write_csv(path)
    else:
        text = path.with_name("text.vw")
        values = [pl.format(f"{name}:{{}}", pl.col(name).cast(pl.Float32)) for name in FEATURES]
        lines = frame.select(pl.col("y") * 2 - 1, pl.lit("|"), *values)
        lines.write_csv(text, include_header=False, separator=" ", quote_style="never")
        Workspace(arg_list=["--data", str(text), "--cache_file", str(path), "--noop", "--quiet"]).finish()
        text.unlink()
