"""The CPU time of reading out and fitting a sketch of the default size, of moving it, and its size when stored.

python -m tests.benchmarks.fit
"""

import time
import timeit

import numpy as np

from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.sketch import Sketch, warm_up
from sketchfit._sketch.storage import to_avro
from tests.tables import generate, inserts, load, sketch_of


def milliseconds(work, repeats=7):
    """The median."""
    return f"{1000 * np.median(timeit.repeat(work, timer=time.process_time, number=1, repeat=repeats)):.1f} ms"


def measure(options):
    print(options.loss)
    wide = sketch_of(*load("covertype"), logistic=options.logistic)
    print(
        f"  covertype, 54 features, {wide.stored_rows:,} rows stored:", milliseconds(lambda: fit_sketch(wide, options))
    )

    full = sketch_of(*generate("normal", options.logistic, 1_000_000, 10), logistic=options.logistic)
    wire, total = full.to_wire(), full.copy()
    print(
        f"  a million rows of 10 features, {len(wire) / 1e6:.1f} MB:", milliseconds(lambda: fit_sketch(full, options))
    )
    print(f"    to_wire {milliseconds(full.to_wire)}, from_wire {milliseconds(lambda: Sketch.from_wire(wire))}", end="")
    print(f", += {milliseconds(lambda: total.__iadd__(full))}, to_avro {milliseconds(lambda: to_avro(full, {}))}")

    rows = inserts(*generate("normal", options.logistic, 100, 10))

    def small_window():
        sketch = Sketch(full.shape)
        sketch.apply(rows)
        fit_sketch(Sketch.from_wire(sketch.to_wire()), options)

    print("  100 rows of 10 features, filled, sent and fitted:", milliseconds(small_window, 201))

    flights = sketch_of(*load("flights", options.logistic), logistic=options.logistic)
    print(f"  flights, stored: {len(to_avro(flights, {})) / flights.buckets().sums().size:.2f} bytes for each sum")


if __name__ == "__main__":
    warm_up()
    measure(FitOptions())
    measure(FitOptions("l1"))
