"""Files to snapshots, beside the peers: python -m tests.benchmarks.files [parquet json cores rows]

Every measurement is the best of --repeats, in a process of its own that is pinned to its cores. Times are those beyond
start-up: the process is warm, and the time for a file of 1,000 rows is taken off. The memory is the process's peak.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from tests.benchmarks import files_peers as peers
from tests.benchmarks.files_data import Data


@dataclass
class Result:
    rows: int
    seconds: float
    cpu_seconds: float
    start_up: float
    megabytes: float

    @property
    def rate(self):
        return self.rows / self.seconds


def sketchfit(path, *flags):
    from pipeline.cli import main

    with tempfile.TemporaryDirectory() as output, contextlib.redirect_stdout(io.StringIO()) as summary:
        assert (
            main(["--input", path, "--output", output, "--label=y", f"--features={','.join(peers.FEATURES)}", *flags])
            == 0
        )
    assert "rejected  0" in summary.getvalue(), summary.getvalue()


def _seconds(work, path, flags):
    started, cpu = time.perf_counter(), time.process_time()
    work(path, *flags)
    return time.perf_counter() - started, time.process_time() - cpu


def _timed(cores, work, tiny, path, flags, rows, repeats):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    started = time.perf_counter()
    work(tiny, *flags)
    start_up = time.perf_counter() - started
    fixed, whole = (min(_seconds(work, each, flags) for _ in range(repeats)) for each in (tiny, path))
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return Result(rows, whole[0] - fixed[0], whole[1] - fixed[1], start_up, peak / 1024)


class Bench:
    def __init__(self, data, rows, repeats):
        self.data, self.rows, self.repeats = data, rows, repeats

    def measure(self, name, work, kind, rows, cores, *flags, repeats=None):
        paths = self.data.file(kind, 1000), self.data.file(kind, rows)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            result = process.submit(_timed, cores, work, *paths, flags, rows, repeats or self.repeats).result()
        print(
            f"  {name:26} {cores} core{'s' * (cores > 1):1} {rows:>11,} rows {result.seconds:7.2f} s "
            f"({result.cpu_seconds:6.2f} s CPU) {result.rate / 1e6:6.3f} M rows/s {result.megabytes:6.0f} MB",
            flush=True,
        )
        return result

    def parquet(self):
        """Parquet to snapshots, against one pass of Vowpal Wabbit over its own binary cache"""
        for cores in (1, 2):
            ours = self.measure("sketchfit", sketchfit, "parquet", self.rows, cores)
            theirs = self.measure("Vowpal Wabbit", peers.vowpal_wabbit, "cache", self.rows // 5, cores)
            print(f"  => {ours.rate / theirs.rate:.1f} times Vowpal Wabbit")

    def json(self):
        """JSON Lines to snapshots, against parsing alone and against River"""
        for kind, digits in (("jsonl", "four decimals"), ("long.jsonl", "17 digits")):
            for cores in (1, 2):
                ours = self.measure(f"sketchfit, {digits}", sketchfit, kind, self.rows // 5, cores)
                parsers = [
                    self.measure(name, work, kind, self.rows // 5, cores) for name, work in peers.PARSERS.items()
                ]
                print(f"  => {ours.rate / max(each.rate for each in parsers):.0%} of the fastest parser")
                if (kind, cores) == ("jsonl", 1):
                    river = self.measure("River", peers.river, kind, self.rows // 200, cores)
                    print(f"  => {ours.rate / river.rate:.0f} times River")

    def cores(self):
        """Two cores against one"""
        for kind, rows in (("parquet", self.rows), ("jsonl", self.rows // 2), ("csv", self.rows // 2)):
            one, two = (self.measure(f"sketchfit, {kind}", sketchfit, kind, rows, cores) for cores in (1, 2))
            print(f"  => {two.rate / one.rate:.2f} times")

    def growth(self):
        """Ten times the rows"""
        for kind, rows in (("parquet", self.rows), ("jsonl", self.rows // 2)):
            small, large = (self.measure(f"sketchfit, {kind}", sketchfit, kind, n, 2) for n in (rows // 10, rows))
            time_, memory = large.seconds / small.seconds, large.megabytes / small.megabytes
            print(f"  => {time_:.1f} times the time, {memory:.2f} times the memory")


def main():
    cases = {
        "parquet": Bench.parquet,
        "json": Bench.json,
        "cores": Bench.cores,
        "rows": Bench.growth,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--rows", type=int, default=10_000_000, help="in the largest file")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--data", help="a folder that keeps the generated files, about 3 GB, for the next run")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Data(Path(args.data or folder)), args.rows, args.repeats)
        for name in args.cases or cases:
            print(cases[name].__doc__)
            cases[name](bench)


if __name__ == "__main__":
    main()
