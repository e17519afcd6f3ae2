"""Squared loss on large windows: python -m tests.benchmarks.squared [--seeds 9] [CASE ...]

A figure is the mean loss on all rows over the optimum's, as the median of the seeds and the worst. The last is the
share of coefficients whose distance from the optimum's is within 1.96 sketch errors, where those are known.
"""

import argparse

import numpy as np

from sketchfit._regression.options import FitOptions
from sketchfit._regression.pilots import pilot_of
from tests.tables import GENERATED, analysis_of, load, parameters_of

CASES = ["kddcup", "covertype", "flights", "claims", *GENERATED]


def measure(name, seeds):
    features, targets = load(name, logistic=False)
    triangle = np.linalg.qr(np.column_stack([np.ones(len(targets)), features, targets]), mode="r")
    scales = np.linalg.norm(triangle[:, :-1], axis=0) + 1e-300
    best, _, rank, _ = np.linalg.lstsq(triangle[:, :-1] / scales, triangle[:, -1], rcond=1e-10)
    ratios, covered, options = [], [], FitOptions("squared")

    def loss(parameters):
        return np.sum((triangle @ np.append(parameters, -1)) ** 2)

    for seed in range(seeds):
        first = analysis_of(features, targets, options, seed=seed)
        second = analysis_of(features, targets, options, pilot=pilot_of(first, "", same_rows=True), seed=seed)
        ratios.append([loss(parameters_of(vars(each.model))) / loss(best / scales) for each in (first, second)])
        errors = parameters_of(first.model.sketch_errors)
        covered += list((abs(parameters_of(vars(first.model)) - best / scales) < 1.96 * errors)[errors > 0])
    cells = [f"{np.median(each):.4f} ({max(each):.4f})" for each in zip(*ratios, strict=True)]
    print(f"| {name} | {' | '.join(cells)} | {f'{np.mean(covered):.0%}' if rank == len(best) else ''} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, default=9)
    args = parser.parse_args()
    print("| Data | One pass | Two passes | Covered |\n| --- | --- | --- | --- |")
    for case in args.cases:
        measure(case, args.seeds)
