"""The update kernel on one core, beside a float64 SciPy product S·X whose S is given.

python -m tests.benchmarks.kernel
"""

import re
import time

import numba
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

from sketchfit._sketch import update
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.sketch import Sketch, warm_up
from tests.tables import inserts

ROWS, REPEATS = 1_000_000, 7


def best_rates(**works):
    """Millions of rows a second of CPU time. The works take turns, and the best of each counts."""
    seconds = {name: [] for name in works}
    for _ in range(REPEATS):
        for name, work in works.items():
            started = time.process_time()
            work()
            seconds[name].append(time.process_time() - started)
    return {name: ROWS / min(times) / 1e6 for name, times in seconds.items()}


def sketching_matrix(shape, rng):
    """With the sketch's own levels, tables and blocks."""
    levels = rng.geometric(1 - 1 / shape.level_ratio, ROWS) - 1
    first = (levels * shape.tables + rng.integers(shape.tables, size=ROWS)) * shape.buckets
    places = rng.integers(shape.block, size=(ROWS, shape.copies)) + shape.block * np.arange(shape.copies)
    touched = np.unique(first[:, None] + places, return_inverse=True)[1].ravel()
    return sparse.csc_array((np.ones(len(touched)), touched, np.arange(ROWS + 1) * shape.copies))


def measure(width, rng):
    shape = Shape([f"x{column}" for column in range(width)])
    features, labels = rng.normal(size=(ROWS, width)), rng.integers(2, size=ROWS)
    by_row, by_column = inserts(features, labels), inserts(np.asfortranarray(features), labels)
    csc = sketching_matrix(shape, rng)
    csr = csc.tocsr()
    rates = best_rates(
        rows=lambda: Sketch(shape).apply(by_row),
        columns=lambda: Sketch(shape).apply(by_column),
        csc=lambda: csc @ features,
        csr=lambda: csr @ features,
    )
    scipy = max(rates["csc"], rates["csr"])
    print(
        f"{width} features: SciPy {scipy:.1f} million rows a second; the kernel {rates['rows']:.1f} in C order "
        f"({rates['rows'] / scipy:.2f}x) and {rates['columns']:.1f} in Fortran order ({rates['columns'] / scipy:.2f}x)"
    )


def limits(rng):
    """What no tuning of the kernel could spare, and the kernel with cells so few that they stay in the cache."""
    features, file = rng.normal(size=(10, ROWS)), pa.BufferOutputStream()
    columns = {"id": np.arange(ROWS), "y": rng.integers(2, size=ROWS)} | dict(zip("abcdefghij", features, strict=True))
    pq.write_table(pa.table(columns), file)
    stored, rows = file.getvalue(), inserts(features.T, columns["y"])
    rates = best_rates(
        memory=lambda: (features.max(), rows.ids.max(), rows.targets.max()),
        decoding=lambda: sum(map(len, pq.ParquetFile(pa.BufferReader(stored)).iter_batches(use_threads=False))),
        kernel=lambda: Sketch(Shape(list("abcdefghij"))).apply(rows),
        kernel_in_cache=lambda: Sketch(Shape(list("abcdefghij"), buckets=256)).apply(rows),
    )
    print("Nanoseconds for a row of 10:", ", ".join(f"{name} {1000 / rate:.0f}" for name, rate in rates.items()))


def vector_instructions():
    """Compiles the kernel again, since code from the cache cannot be inspected."""
    (signature,) = update._add_rows.signatures
    fresh = numba.njit(signature, _nrt=False, error_model="numpy")(update._add_rows.py_func)
    found = re.findall(r"= (add|mul|fadd)[a-z ]* <(\d+) x", fresh.inspect_llvm(signature))
    return ", ".join(f"{name} on {lanes} lanes" for name, lanes in sorted(set(found)))


if __name__ == "__main__":
    warm_up()
    for features in (10, 54):
        measure(features, np.random.default_rng(0))
    limits(np.random.default_rng(0))
    print("Vectorised:", vector_instructions())
