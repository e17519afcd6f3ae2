"""Judges generated problems, and counts the outcomes: python -m tests.generated FIRST COUNT [--most_rows N]

Each problem with a fault is printed with its seed, so that it can be run alone.
"""

import argparse
import os
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from tests.generated.doors import snapshot_of
from tests.generated.problems import problem_of
from tests.generated.verdict import ERRORS_WITHIN, verdict_on

GROUPS = {"small": "Small", "one pass": "Large, one pass", "precise": "Large, `--precise`"}


def judge(seed, most_rows):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return verdict_on(problem := problem_of(seed, most_rows), snapshot_of(problem, seed))


def counts_of(verdicts):
    """The columns of the table. A problem that is both wrong and warned of counts as wrong."""
    ratios = np.array([ratio for each in verdicts for ratio in each.error_ratios])
    deviations = np.array([size for each in verdicts for size in each.deviations])
    scores = np.array([size for each in verdicts for size in each.quality_deviations])
    estimated = [each for each in verdicts if each.error_ratios]
    return {
        "Problems": f"{len(verdicts):,}",
        "Agree": f"{sum(not (each.warnings or each.faults) for each in verdicts):,}",
        "Warn": f"{sum(bool(each.warnings and not each.faults) for each in verdicts):,}",
        "Wrong": sum(bool(each.faults) for each in verdicts),
        f"Runs with all errors within {ERRORS_WITHIN:.0%}": _share([not each.has_loose_errors for each in estimated]),
        "Their extremes": f"{ratios.min():.2f} to {ratios.max():.2f}" if len(ratios) else "",
        "Coverage": _share(deviations < 1.96),
        f"Errors of sums within {ERRORS_WITHIN:.0%}": _share(
            [abs(ratio - 1) <= ERRORS_WITHIN for each in verdicts for ratio in each.sum_error_ratios]
        ),
        "Coverage of sums": _share([size < 1.96 for each in verdicts for size in each.sum_deviations]),
        "Coverage of quality": _share(scores < 1.96),
    }


def _share(flags):
    return f"{np.mean(flags):.1%}" if len(flags) else ""


def _print_table(title, groups):
    columns = counts_of([])
    print(f"\n| {title} | {' | '.join(columns)} |\n{'| --- ' * (1 + len(columns))}|")
    for name, verdicts in groups.items():
        print(f"| {name} | {' | '.join(map(str, counts_of(verdicts).values()))} |")


def report(verdicts):
    kinds = {"ordinary": True, "hard": False}
    groups = {
        f"{title}, {kind}": [each for each in verdicts if (each.group, each.is_ordinary) == (group, is_ordinary)]
        for group, title in GROUPS.items()
        for kind, is_ordinary in kinds.items()
    }
    _print_table("Windows", groups | {"All": verdicts})
    losses = sorted({each.loss for each in verdicts})
    usual = groups["Large, one pass, ordinary"]
    _print_table("Ordinary, in one pass", {loss: [each for each in usual if each.loss == loss] for loss in losses})
    for name, own in groups.items():
        print(f"\n{name}:", dict(Counter(code for each in own for code in each.warnings).most_common()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int)
    parser.add_argument("--most_rows", type=int, default=1_000_000)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    args, verdicts = parser.parse_args(), []
    with ProcessPoolExecutor(args.processes) as pool:
        for verdict in pool.map(partial(judge, most_rows=args.most_rows), range(args.first, args.first + args.count)):
            verdicts.append(verdict)
            if verdict.faults:
                print(verdict.problem, verdict.warnings, *verdict.faults, sep="\n    ", flush=True)
    report(verdicts)


if __name__ == "__main__":
    main()
