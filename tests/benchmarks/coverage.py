"""How often a coefficient ± 1.96 sketch errors holds that of the fit on all rows. The aim is 95%.

python -m tests.benchmarks.coverage [--seeds 50] [NAME ...]
"""

import argparse

import numpy as np

from sketchfit._regression.model import fit_rows, fit_sketch
from sketchfit._regression.options import FitOptions
from tests.tables import load, parameters_of, sketch_of

CASES = [
    *((name, FitOptions(loss)) for name in ("flights", "normal", "student") for loss in ("logistic", "l1")),
    ("flights", FitOptions("quantile", 0.9)),
    ("flights", FitOptions(variance_penalty=0.5)),
    ("flights", FitOptions(estimator="paper")),
    ("flights", FitOptions("l1", estimator="paper")),
    ("claims", FitOptions()),
    *(
        (name, FitOptions(loss))
        for name in ("lognormal", "cauchy", "rare_flags", "covertype", "kddcup")
        for loss in ("logistic", "l1")
    ),
]


def measure(name, options, seeds):
    features, targets = load(name, options.logistic)
    truth = fit_rows(features, targets, options)
    scores = []
    for seed in range(seeds):
        model = fit_sketch(sketch_of(features, targets, logistic=options.logistic, seed=seed), options).to_dict()
        scores.append(np.abs(parameters_of(model) - truth) / parameters_of(model["sketch_errors"]))
    given, covered = np.isfinite(scores), np.less_equal(scores, 1.96)
    often = given.sum(axis=0) >= seeds / 2
    figures = ["none"] * 2
    if often.any():
        figures = [f"{covered.sum() / given.sum():.1%}", f"{min(covered.sum(0)[often] / given.sum(0)[often]):.0%}"]
    defaults = FitOptions().settings()
    changed = ", ".join(f"{key} {value}" for key, value in options.settings().items() if value != defaults[key])
    print("|", " | ".join([name, changed or "loss logistic", *figures, f"{1 - given.mean():.0%}"]), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="data sets (default: all)")
    parser.add_argument("--seeds", type=int, default=50)
    args = parser.parse_args()
    print("| Data | Options | Coverage | Worst coefficient | No error given |\n" + "| --- " * 5 + "|")
    for case in CASES:
        if not args.names or case[0] in args.names:
            measure(*case, args.seeds)
