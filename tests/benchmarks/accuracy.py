"""How near each mode comes to the fit on all rows: python -m tests.benchmarks.accuracy [--seeds 21] [CASE ...]

A figure is the mean loss on all rows in excess of the optimum, over the excess that a fit on all rows has by chance.
Under 1, the sketch costs less than the data's own noise. Each finished run is kept in --work, so that it can resume.
"""

import argparse
import json
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from tests.benchmarks.accuracy_data import DRIFTING, PLAIN, WEIGHTED, case_named
from tests.benchmarks.accuracy_modes import BY_DEFAULT, PRECISE, WITH_USELESS_PILOTS, stream_windows
from tests.tables import parameters_of

MODES = BY_DEFAULT | PRECISE | WITH_USELESS_PILOTS


def kept(path, work):
    if not path.exists():
        path.write_text(json.dumps(work()))
    return json.loads(path.read_text())


def judge(parts, optima, models):
    """The mean excess loss; how many coefficients are within 1.96 sketch errors of the best, and how many have one."""
    excess = covered = given = 0
    for part, (best, least), model in zip(parts, optima, models, strict=True):
        errors, parameters = parameters_of(model.sketch_errors), parameters_of(vars(model))
        excess += (part.loss(parameters) - least) / len(parts)
        covered += int((np.abs(parameters - best) < 1.96 * errors)[errors > 0].sum())
        given += int((errors > 0).sum())
    return [excess, covered, given]


def measure(name, modes, seeds, work):
    """For each mode: the excess by chance, the optimum, and each seed's figures."""
    case, found = case_named(name), {}
    chance = kept(work / f"{name}, chance.json", lambda: case.chance)
    for mode in modes:
        if "Merge" in mode and name not in PLAIN:
            continue
        parts = [case[start:end] for start, end in stream_windows(case)] if mode == "Fixed windows" else [case]
        optima = kept(work / f"{name}, {len(parts)} optima.json", partial(optima_of, parts))
        if mode in MODES:
            runs = [
                kept(work / f"{name}, {mode}, {seed}.json", partial(run, mode, case, seed, parts, optima))
                for seed in range(seeds)
            ]
        elif name in PLAIN and case.options.logistic:
            runs = [kept(work / f"{name}, {mode}.json", partial(run_peer, mode, case, optima[0][1]))]
        else:
            continue
        found[mode] = chance * len(parts), np.mean([least for _, least in optima]), np.array(runs)
    return found


def optima_of(parts):
    return [(each.best.tolist(), each.least) for each in parts]


def run(mode, case, seed, parts, optima):
    return judge(parts, optima, MODES[mode](case, seed))


def run_peer(peer, case, least):
    return [case.loss(peers()[peer](case.features, case.targets)) - least, 0, 0]


def peers():
    from tests.benchmarks.accuracy_peers import PEERS

    return PEERS


def table(title, columns, results, cell):
    print(f"\n{title}\n\n| Data | {' | '.join(columns)} |\n{'| --- ' * (1 + len(columns))}|")
    for name, found in results.items():
        cells = [cell(*found[column]) if column in found else "" for column in columns]
        print(f"| {name.replace(':', ', ')} | {' | '.join(cells)} |")


def in_chances(chance, least, runs):
    def short(number):
        return f"{number:,.0f}" if number >= 10 else f"{number:.1f}" if number >= 1 else f"{max(number, 0):.2f}"

    return short(np.median(runs[:, 0]) / chance) + f" ({short(runs[:, 0].max() / chance)})" * (len(runs) > 1)


def as_ratio(chance, least, runs):
    return f"{1 + np.median(runs[:, 0]) / least:.4f}" + f" ({1 + runs[:, 0].max() / least:.4f})" * (len(runs) > 1)


def coverage(chance, least, runs):
    return f"{runs[:, 1].sum() / runs[:, 2].sum():.0%}" if runs[:, 2].any() else "exact"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=PLAIN + DRIFTING + WEIGHTED, help="with :l1 or :0.9 for that loss")
    parser.add_argument("--seeds", type=int, default=21)
    parser.add_argument("--useless", action="store_true", help="spoilt pilots, in place of --precise")
    parser.add_argument("--peers", action="store_true", help="also ClickHouse and glum, from the bench extra")
    parser.add_argument("--work", type=Path, default=Path("output/accuracy"))
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    modes = [*BY_DEFAULT, *(WITH_USELESS_PILOTS if args.useless else PRECISE), *(peers() if args.peers else ())]
    with ProcessPoolExecutor(args.processes) as pool:
        found = pool.map(partial(measure, modes=modes, seeds=args.seeds, work=args.work), args.cases)
        results = dict(zip(args.cases, found, strict=True))
    table("Excess loss over that of chance: median (worst)", modes, results, in_chances)
    table("Loss ratio: median (worst)", modes, results, as_ratio)
    table("Coverage of the sketch errors", [mode for mode in modes if mode in MODES], results, coverage)
