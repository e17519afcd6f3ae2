"""The default estimator's loss on all rows over the optimum, beside that of a uniform sample of as many rows.

python -m tests.benchmarks.one_pass [--seeds 21] [--default_size] [NAME ...]
"""

import argparse

import numpy as np

from sketchfit._regression.model import fit_rows, fit_sketch, mean_loss
from sketchfit._regression.options import FitOptions
from tests.tables import BEST_KNOWN, GENERATED, load, parameters_of, sketch_of

CASES = [*BEST_KNOWN, *((name, loss) for name in (*GENERATED, "wide_student") for loss in ("logistic", "l1"))]


def measure(name, loss, seeds, default_size):
    options = FitOptions(loss)
    features, targets = load(name, options.logistic)
    best = BEST_KNOWN.get((name, loss)) or mean_loss(features, targets, options, fit_rows(features, targets, options))
    buckets = None if default_size else 2048 if options.logistic else 4096
    ours, uniform, stored = [], [], []
    for seed in range(seeds):
        sketch = sketch_of(features, targets, logistic=options.logistic, buckets=buckets, seed=seed)
        model = fit_sketch(sketch, options).to_dict()
        stored.append(model["sketch"]["stored_rows"])
        ours.append(mean_loss(features, targets, options, parameters_of(model)) / best)
        drawn = np.random.default_rng(seed).choice(len(targets), stored[-1], replace=False)
        uniform.append(mean_loss(features, targets, options, fit_rows(features[drawn], targets[drawn], options)) / best)
    figures = [f"{pick(ratios):.4f}" for ratios in (ours, uniform) for pick in (np.median, np.max)]
    print("|", " | ".join([name, loss, f"{max(stored):,}", *figures]), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="data sets (default: all)")
    parser.add_argument("--seeds", type=int, default=21)
    parser.add_argument("--default_size", action="store_true", help="instead of 2048 buckets, or 4096 for l1")
    args = parser.parse_args()
    print("| Data | Loss | Rows stored | Median | Worst | Uniform, median | Uniform, worst |\n" + "| --- " * 7 + "|")
    for case in CASES:
        if not args.names or case[0] in args.names:
            measure(*case, args.seeds, args.default_size)
