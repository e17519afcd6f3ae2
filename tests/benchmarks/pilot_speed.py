"""What a pilot costs a pass: python -m tests.benchmarks.pilot_speed

Whole processes on Parquet, taking turns. The pilot is a tenth as many rows of the same kind.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.tables import generate


def write(path, rows, width, logistic):
    features, targets = generate("normal", logistic, rows, width)
    columns = {f"x{at}": column for at, column in enumerate(features.T)}
    pq.write_table(pa.table({"id": np.arange(rows), **columns, "y": targets}), path)
    return path


def seconds(source, output, *flags):
    started = time.perf_counter()
    command = [
        sys.executable,
        "-m",
        "pipeline",
        "--input",
        source,
        "--output",
        output,
        "--label=y",
        "--overwrite",
        *flags,
    ]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def measure(folder, rows, width, loss):
    tiny, earlier, source = (
        write(folder / f"{count}.parquet", count, width, loss == "logistic") for count in (1000, rows // 10, rows)
    )
    seconds(earlier, folder / "pilot", f"--loss={loss}", "--save_sketch")
    runs = [(tiny,), (source,), (source, "--pilot", folder / "pilot"), (source, "--precise")]
    times = [[seconds(path, folder / "out", f"--loss={loss}", *flags) for path, *flags in runs] for _ in range(5)]
    start_up, plain, guided, twice = np.median(times, axis=0)
    beyond = (guided - start_up) / (plain - start_up)
    ratios = " | ".join(f"{each:.2f}×" for each in (guided / plain, beyond, twice / plain))
    print(f"| {rows:,} × {width}, {loss} | {plain:.1f} s | {ratios} |", flush=True)


if __name__ == "__main__":
    print("| Rows | One pass | With a pilot | Beyond start-up | --precise |\n" + "| --- " * 5 + "|")
    for case in [(10_000_000, 10, "logistic"), (10_000_000, 10, "l1"), (2_000_000, 50, "logistic")]:
        with tempfile.TemporaryDirectory() as folder:
            measure(Path(folder), *case)
