"""What passes and pilots gain, beside two peers: python -m tests.benchmarks.accuracy [--seeds 21] [CASE ...]

A figure is the mean loss on all rows in excess of the optimum, over the excess that a fit on all rows has by chance.
That is measured by fitting resamples of the rows. Under 1, the sketch costs less than the data's own noise.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyarrow.parquet as pq

from sketchfit._regression.model import fit_rows, mean_loss
from sketchfit._regression.options import FitOptions
from sketchfit._regression.pilots import pilot_of
from tests.benchmarks.accuracy_peers import PEERS
from tests.datasets import dataset_path
from tests.tables import USELESS, analysis_of, load, parameters_of

CASES = ["flights", "flights:l1", "covertype", "claims", "kddcup", "normal", "normal:l1"]
MODES = ["One pass", "Two passes", "Three passes", "An earlier window as pilot"]


def halves(name, logistic):
    """An earlier window's features and targets, then a later one's."""
    rng = np.random.default_rng(1)
    if name == "normal":  # whose coefficients drift by a tenth
        coefficients = rng.normal(size=10) / 2
        drifted = coefficients * (1 + 0.1 * rng.normal(size=10))
        return _normal(rng, 300_000, drifted, logistic), _normal(
            rng, 2_000_000 if logistic else 600_000, coefficients, logistic
        )
    features, targets = load(name, logistic)
    earlier = rng.random(len(targets)) < 0.5
    if name == "flights":  # whose halves are seasons
        times = pq.read_table(dataset_path(name)).drop_null()["ts"].to_numpy()
        earlier = times < np.sort(times)[len(times) // 2]
    return (features[earlier], targets[earlier]), (features[~earlier], targets[~earlier])


def _normal(rng, rows, coefficients, logistic):
    signal = (features := rng.normal(size=(rows, len(coefficients)))) @ coefficients
    return features, 1.0 * (signal + rng.logistic(size=rows) > 0) if logistic else signal + rng.standard_t(3, rows)


def fits(earlier, rows, options, seed):
    def fit(pilot=None, data=rows, seed=seed):
        return analysis_of(*data, options, pilot=pilot, seed=seed)

    passes = [fit()]
    for _ in range(2):
        passes.append(fit(pilot_of(passes[-1], "", same_rows=True)))
    found = dict(zip(MODES, [*passes, fit(pilot_of(fit(data=earlier, seed=seed + 100), ""))], strict=True))
    some = np.random.default_rng(seed).choice(len(earlier[1]), 20_000, replace=False)
    for way, spoil in USELESS.items():
        found[way] = fit(pilot_of(fit(data=spoil(earlier[0][some], earlier[1][some])), ""))
    return {mode: parameters_of(vars(analysis.model)) for mode, analysis in found.items()}


def measure(case, seeds):
    """The optimum, the excess by chance, and the excess losses of each mode and peer."""
    name, _, loss = case.partition(":")
    options = FitOptions(loss or "logistic")
    earlier, rows = halves(name, options.logistic)
    least, rng = mean_loss(*rows, options, fit_rows(*rows, options)), np.random.default_rng(0)
    resampled = [fit_rows(*rows, options, rng.poisson(size=len(rows[1])).astype(float)) for _ in range(9)]
    found = {peer: [fit(*rows)] for peer, fit in PEERS.items() if options.logistic}
    for seed in range(seeds):
        for mode, parameters in fits(earlier, rows, options, seed).items():
            found.setdefault(mode, []).append(parameters)
    excess = {
        mode: np.array([mean_loss(*rows, options, each) - least for each in some]) for mode, some in found.items()
    }
    return least, np.median([mean_loss(*rows, options, each) - least for each in resampled]), excess


def table(title, columns, results, cell):
    print(f"\n{title}\n\n| Data | {' | '.join(columns)} |\n{'| --- ' * (1 + len(columns))}|")
    for case, (least, chance, excess) in results.items():
        cells = [cell(excess[column], least, chance, excess) if column in excess else "" for column in columns]
        print(f"| {case.replace(':', ', ')} | {' | '.join(cells)} |")


def in_chances(ours, least, chance, _):
    return f"{np.median(ours) / chance:,.3f}" + f" ({ours.max() / chance:,.3f})" * (len(ours) > 1)


def as_ratio(ours, least, *_):
    return f"{1 + np.median(ours) / least:.4f}" + f" ({1 + ours.max() / least:.4f})" * (len(ours) > 1)


def against_none(ours, least, chance, excess):
    return f"{np.median(ours) / np.median(excess[MODES[0]]):.2f} ({ours.max() / excess[MODES[0]].max():.2f})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="data sets, with :l1 for that loss")
    parser.add_argument("--seeds", type=int, default=21)
    args = parser.parse_args()
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        results = dict(zip(args.cases, pool.map(measure, args.cases, [args.seeds] * len(args.cases)), strict=True))
    table("Excess loss over that of chance: median (worst)", [*MODES, *PEERS], results, in_chances)
    table("Loss ratio: median (worst)", [*MODES, *PEERS], results, as_ratio)
    table("Excess loss with a useless pilot, over that with none: median (worst)", list(USELESS), results, against_none)
