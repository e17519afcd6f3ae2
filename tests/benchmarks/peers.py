"""Whole runs beside polars-ds and ClickHouse: python -m tests.benchmarks.peers [--release DIR] [CASE ...]

Each figure is the median of --repeats whole processes, which take turns. The memory is the largest peak, with that of
any helper processes. --release names a checkout of another version to measure too.
"""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from tests.benchmarks.load import fill
from tests.benchmarks.streams import closing_all
from tests.integration.servers import KafkaTopic, infra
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

    @property
    def file(self):
        return f"{self.rows}-{self.keys}-{self.windows}-{self.hashed}.parquet"


CASES = {
    "tiny": Case(1000),
    "rows": Case(10_000_000),
    "precise": Case(10_000_000, flags=("--precise",)),
    "squared": Case(10_000_000, flags=("--loss=squared",)),
    "400-keys": Case(4_000_000, keys=400),
    "1000-keys": Case(10_000_000, keys=1000),
    "10000-keys": Case(1_000_000, keys=10_000),
    "hashed": Case(3_000_000, hashed=256),
    "500-windows": Case(50_000_000, windows=500),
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


def other_version(case, path, output):
    """Release 0.2 has no --precise."""
    return [str(word).replace("--precise", "--passes=2") for word in sketchfit(case, path, output)]


def clickhouse(case, path, output):
    group = "key" if case.keys else "intDiv(ts, 3600)" if case.windows else None
    whole = ["y", *["key"] * bool(case.keys), *["ts"] * bool(case.windows)]
    declared = ", ".join([*(f"{name} Float64" for name in case.features), *(f"{name} Int64" for name in whole)])
    fit = f"stochasticLogisticRegression(0.001, 0, 100, 'Adam')(2 * y - 1, {', '.join(case.features)})"
    query = f"SELECT {fit} FROM file('{path}', Parquet, '{declared}')" + f" GROUP BY {group}" * bool(group)
    return ["-c", "import sys, chdb; print(chdb.query(sys.argv[1], 'CSV'))", query]


def polars_ds(case, path, output):
    """It holds all rows, and fits them with its default tolerance."""
    fit = "lin_reg" if "--loss=squared" in case.flags else "logistic_reg"
    fit = f"pds.{fit}(*{case.features}, target='y', add_bias=True).alias('model')"
    group = "'key'" if case.keys else "pl.col('ts') // 3600" if case.windows else None
    query = f"pl.scan_parquet('{path}')" + (f".group_by({group}).agg({fit})" if group else f".select({fit})")
    return ["-c", f"import polars as pl, polars_ds as pds; {query}.collect().write_ndjson('{output}/models.jsonl')"]


def measure(words, folder):
    started, helpers = time.perf_counter(), 0
    env = os.environ | {"AWS_EC2_METADATA_DISABLED": "true", "PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": str(folder)}
    with tempfile.TemporaryFile() as log, ThreadPoolExecutor(1) as waiter:
        process = psutil.Popen([sys.executable, *words], cwd=folder, env=env, stdout=log, stderr=log)
        ending = waiter.submit(lambda: (*os.wait4(process.pid, 0), time.perf_counter() - started))
        while not wait([ending], 0.25).done:
            with suppress(psutil.Error):
                helpers = max(helpers, sum(each.memory_full_info().uss for each in process.children()))
        (_, status, usage, seconds), _ = ending.result(), log.seek(0)
        assert status == 0, log.read().decode()
    return seconds, usage.ru_maxrss / 1e6 + helpers / 1e9


def compare(case, path, release, repeats):
    """polars-ds is left out where it could take all of the machine's memory."""
    has_peers, repeats = not case.hashed, 1 if case.windows else repeats
    runs = [
        (sketchfit, ROOT),
        (has_peers and not case.windows and polars_ds, ROOT),
        (has_peers and not case.flags and clickhouse, ROOT),
        (release and other_version, release),
    ]
    found = [[] for _ in runs]
    for _ in range(repeats):
        for (command, folder), results in zip(runs, found, strict=True):
            with tempfile.TemporaryDirectory(dir=path.parent) as output:
                results += [measure(command(case, path, output), folder)] if command else []
    return [(np.median(each, axis=0)[0], np.max(each, axis=0)[1]) if each else None for each in found]


def backlog(release, repeats):
    """A Kafka backlog that closes 5,000 windows of 100 events."""
    infra("up", "kafka")
    with KafkaTopic() as topic:
        fill(topic, 100, 5002)
        turns = [[closing_all(topic, 5000, cwd) if cwd else None for cwd in (ROOT, release)] for _ in range(repeats)]
    ours, theirs = (tuple(np.median(each, axis=0)) if each[0] else None for each in zip(*turns, strict=True))
    return [ours, None, None, theirs]


def line(name, results):
    cells = [f"{each[0]:.2f} s, {each[1]:.2f} GB" if each else "" for each in results]
    ratios = [""] + [f" ({results[0][0] / each[0]:.2f}×)" if each else "" for each in results[1:]]
    return f"| {name} | {' | '.join(map(str.__add__, cells, ratios))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "backlog"], help=f"of {', '.join(CASES)} and backlog")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--data", type=Path, help="keep the input files here (default: nowhere)")
    parser.add_argument("--flags", default="", help="more options for sketchfit, as in --flags='--loss l1'")
    args = parser.parse_args()
    titles = ["Case", "sketchfit", "polars-ds", "ClickHouse", "The other version"]
    print(f"| {' | '.join(titles)} |\n{'| --- ' * len(titles)}|")
    with tempfile.TemporaryDirectory() as folder:
        for name in args.cases:
            if name == "backlog":
                print(line(name, backlog(args.release, args.repeats)), flush=True)
                continue
            case = replace(CASES[name], flags=(*CASES[name].flags, *args.flags.split()))
            if not (path := (args.data or Path(folder)).resolve() / case.file).exists():
                with ProcessPoolExecutor(1) as pool:  # a child would inherit this process's peak memory
                    pool.submit(write, case, path).result()
            if not case.windows:  # fills the caches of kernels and files
                compare(case, path, args.release, 1)
            print(line(name, compare(case, path, args.release, args.repeats)), flush=True)
