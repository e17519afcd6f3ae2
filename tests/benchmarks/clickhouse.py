"""Files to snapshots, beside ClickHouse: python -m tests.benchmarks.clickhouse [--release DIR] [CASE ...]

Each figure is the median of --repeats whole processes, which take turns. The memory is the largest peak.
--release names a checkout of another version to measure too.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.scenarios import ROOT


@dataclass
class Case:
    rows: int
    keys: int = 0
    windows: int = 0
    hashed: int = 0
    flags: tuple = ()

    @property
    def features(self):
        return [f"x{at}" for at in range(2 if self.hashed else 10)]


CASES = {
    "tiny": Case(1000),
    "rows": Case(10_000_000),
    "400-keys": Case(4_000_000, keys=400),
    "1000-keys": Case(10_000_000, keys=1000),
    "10000-keys": Case(1_000_000, keys=10_000),
    "hashed": Case(3_000_000, hashed=256),
    "500-windows": Case(50_000_000, windows=500),
    "1000-windows": Case(100_000_000, windows=1000),
}


def write(case, path):
    """Keys and windows come in no order."""
    rng, size = np.random.default_rng(0), min(case.rows, 1_000_000)
    features = rng.normal(size=(len(case.features), size))
    labels = (np.linspace(-1, 1, len(features)) @ features + rng.logistic(size=size) > 0).astype(np.int64)
    writer = None
    for start in range(0, case.rows, size):
        order = rng.permutation(size)
        columns = {
            "id": start + np.arange(size),
            **dict(zip(case.features, features[:, order], strict=True)),
            "y": labels[order],
        }
        if case.keys:
            columns["key"] = rng.permutation(size) % case.keys
        if case.windows:
            columns["ts"] = 1_700_002_800 + rng.integers(case.windows * 3600, size=size)
        if case.hashed:
            columns["origin"] = pa.array([f"place {number}" for number in range(300)]).take(
                rng.integers(300, size=size)
            )
        writer = writer or pq.ParquetWriter(path, pa.table(columns).schema)
        writer.write_table(pa.table(columns))
    writer.close()


def sketchfit(case, path, output):
    flags = ["--key_field=key"] * bool(case.keys) + ["--time_field=ts", "--time_unit=s", "--window=1h"] * bool(
        case.windows
    )
    flags += [f"--hashed=origin={case.hashed}"] * bool(case.hashed)
    features = ",".join(case.features + ["origin"] * bool(case.hashed))
    return [
        "-m",
        "pipeline",
        "--input",
        path,
        "--output",
        output,
        "--label=y",
        f"--features={features}",
        *flags,
        *case.flags,
    ]


def clickhouse(case, path, output):
    group = "key" if case.keys else "intDiv(ts, 3600)" if case.windows else None
    whole = ["y", *["key"] * bool(case.keys), *["ts"] * bool(case.windows)]
    declared = ", ".join([*(f"{name} Float64" for name in case.features), *(f"{name} Int64" for name in whole)])
    fit = f"stochasticLogisticRegression(0.001, 0, 100, 'Adam')(2 * y - 1, {', '.join(case.features)})"
    query = f"SELECT {fit} FROM file('{path}', Parquet, '{declared}')" + f" GROUP BY {group}" * bool(group)
    return ["-c", "import sys, chdb; print(chdb.query(sys.argv[1], 'CSV'))", query]


def measure(words, folder):
    started = time.perf_counter()
    env = os.environ | {"AWS_EC2_METADATA_DISABLED": "true", "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen([sys.executable, *words], cwd=folder, env=env, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, _ = time.perf_counter() - started, log.seek(0)
        assert status == 0, log.read().decode()
    return seconds, usage.ru_maxrss / 1e6


def compare(case, path, release, repeats):
    """The other version is left out where it could take all of the machine's memory."""
    release = None if case.windows or case.keys == 1000 else release
    repeats = 1 if case.windows else repeats
    runs = [(sketchfit, ROOT), (None if case.hashed else clickhouse, ROOT), (release and sketchfit, release)]
    found = [[] for _ in runs]
    for _ in range(repeats):
        for (command, folder), results in zip(runs, found, strict=True):
            with tempfile.TemporaryDirectory(dir=path.parent) as output:
                results += [measure(command(case, path, output), folder)] if command else []
    return [f"{np.median(each, axis=0)[0]:.1f} s, {np.max(each, axis=0)[1]:.2f} GB" if each else "" for each in found]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"of {', '.join(CASES)}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--data", type=Path, help="keep the input files here (default: nowhere)")
    parser.add_argument("--flags", default="", help="more options for sketchfit, as in --flags='--passes 2'")
    args = parser.parse_args()
    titles = ["Case", "sketchfit", "ClickHouse", "The other version"]
    print(f"| {' | '.join(titles)} |\n{'| --- ' * len(titles)}|")
    for name in args.cases:
        CASES[name].flags = tuple(args.flags.split())
        with tempfile.TemporaryDirectory() as folder:
            if not (path := (args.data or Path(folder)).resolve() / f"{name}.parquet").exists():
                with ProcessPoolExecutor(1) as pool:  # a child would inherit this process's peak memory
                    pool.submit(write, CASES[name], path).result()
            if name == args.cases[0]:  # fills the caches of kernels and files
                compare(CASES[name], path, args.release, 1)
            print(f"| {name} | {' | '.join(compare(CASES[name], path, args.release, args.repeats))} |", flush=True)
