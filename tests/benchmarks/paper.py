"""The paper's experiments: loss ratio against sketch size, beside its baselines and its published figures.

python -m tests.benchmarks.paper [--seeds 9] [--slow_seeds 1] [--swap_seeds 21] [--output FOLDER]

Writes the plots and a table of all figures. Each finished run is kept in --work, so that the command can resume.
After a change to an estimator, delete the files there that have its name.
"""

import argparse
import json
from functools import cache, partial
from pathlib import Path

import numpy as np

from sketchfit._regression.estimators.paper import algorithm_1
from sketchfit._regression.model import fit_rows, fit_sketch, mean_loss
from sketchfit._regression.options import FitOptions
from sketchfit._regression.problem import Problem
from sketchfit._regression.reading.tables import read
from sketchfit._regression.solvers.solve import solve
from tests.benchmarks import paper_authors as authors
from tests.benchmarks import paper_baselines as baselines
from tests.benchmarks.paper_plots import write_results
from tests.tables import BEST_KNOWN, load, parameters_of, sketch_of

BUCKETS = {"covertype": (512, 2048, 8192), "kddcup": (512, 2048, 8192), "synthetic": (512, 1024, 2048)}
COPIES = {"recover": (3,), "paper": (1, 2, 5, 10)}
PENALTIES = (0, 0.1, 0.5, 1)
CAUCHY_SIZES = (1000, 2500, 5000)
LOWER_BOUND = "lower_bound"


def lower_bound_example(n=1_000_000, mu=1000):
    """The paper's rows √n, -1 and, one in μ, +1. Every other row is mirrored into class 1, so no intercept helps."""
    values = np.where(np.arange(n) < n // mu, 1.0, -1.0)
    values[0] = np.sqrt(n)
    labels = np.arange(n) % 2.0
    return (values * (1 - 2 * labels))[:, None], labels


def rows_of(data):
    return lower_bound_example() if data == LOWER_BOUND else load(data)


@cache
def optimum(data, loss, penalty):
    options, rows = FitOptions(loss, variance_penalty=penalty), rows_of(data)
    known = None if penalty else BEST_KNOWN.get((data, loss))
    return known or mean_loss(*rows, options, fit_rows(*rows, options))


def result(data, method, options, parameters, step=0, sizes=None):
    """`step` groups the seeds of one point; `sizes` has the rows solved and stored, and the bytes."""
    loss, penalty = options.loss, options.variance_penalty
    ratio = mean_loss(*rows_of(data), options, parameters) / optimum(data, loss, penalty)
    sizes = {name: (sizes or {}).get(name, 0) for name in ("solver_rows", "stored_rows", "bytes")}
    return {"data": data, "loss": loss, "penalty": penalty, "method": method, "step": step, "ratio": ratio, **sizes}


def dense(rows, features):
    return {"solver_rows": rows, "stored_rows": rows, "bytes": 8 * rows * (features.shape[1] + 1)}


def sketches(data, loss, estimator, seed):
    features, targets = rows_of(data)
    rng, logistic = np.random.default_rng(seed), loss == "logistic"
    for buckets in BUCKETS[data]:
        buckets *= 1 if logistic else 2
        for copies in COPIES[estimator]:
            sketch = sketch_of(features, targets, logistic=logistic, buckets=buckets, copies=copies, seed=seed)
            for penalty in PENALTIES if logistic else (0,):
                options = FitOptions(loss, variance_penalty=penalty, estimator=estimator)
                model = fit_sketch(sketch, options).to_dict()
                # A sketch with no sample gives no model, and is scored as predicting nothing.
                fitted = parameters_of(model) if model["coefficients"] else np.zeros(features.shape[1] + 1)
                yield result(data, f"{estimator}, s = {copies}", options, fitted, buckets, model["sketch"])
                if estimator == "recover":
                    size = model["sketch"]["stored_rows"]
                    fitted = baselines.uniform(features, targets, options, rng, size)
                    yield result(data, "uniform sample", options, fitted, buckets, dense(size, features))


def lower_bound(estimator, seed):
    rows, copies = lower_bound_example(), COPIES[estimator][0]
    for buckets in (64, 256, 512, 1024, 2048, 4096):
        options = FitOptions(variance_penalty=1, estimator=estimator)
        model = fit_sketch(sketch_of(*rows, buckets=buckets, copies=copies, seed=seed), options).to_dict()
        yield result(LOWER_BOUND, f"{estimator}, s = {copies}", options, parameters_of(model), buckets, model["sketch"])


def paper_swaps(seed, data="kddcup", copies=2):
    """Our sketch and the authors', with as many buckets and sampled rows, each under our solver and theirs."""
    (features, targets), rng = rows_of(data), np.random.default_rng(seed)
    matrix = authors.standardising(features)
    rows = authors.signed(Problem.of_rows(features, targets, np.ones(len(targets))), matrix).design
    for buckets in BUCKETS[data][1:]:
        stored = sketch_of(features, targets, buckets=buckets, copies=copies, seed=seed).buckets()
        ours = authors.signed(algorithm_1(stored, read(stored), FitOptions(estimator="paper")).problem, matrix)
        theirs = authors.sketch(rows, buckets, len(ours) - buckets, copies, rng)
        for name, problem in (("our sketch", ours), ("their sketch", theirs)):
            for penalty in (0.1, 1):
                options = FitOptions(variance_penalty=penalty, estimator="paper")
                for solver, solution in (
                    ("our solver", solve(problem, options, complete=False).parameters),
                    ("their solver", authors.lbfgs(problem, penalty)),
                    ("their solver corrected", authors.lbfgs(problem, penalty, corrected=True)),
                ):
                    sizes = {"solver_rows": len(problem)}
                    yield result(data, f"{name}, {solver}", options, matrix @ solution, buckets, sizes)


def online(data, loss, method, seed):
    features, targets = rows_of(data)
    order, options = np.random.default_rng(seed).permutation(len(targets)), FitOptions(loss)
    yield result(data, method, options, baselines.ONLINE[method](features[order], targets[order], options))


def cauchy(data, seed):
    (features, targets), options = rows_of(data), FitOptions("l1")
    fits = baselines.cauchy(features, targets, options, np.random.default_rng(seed), CAUCHY_SIZES)
    for size, fitted in zip(CAUCHY_SIZES, fits, strict=True):
        yield result(data, "Cauchy sketch", options, fitted, size, dense(size, features))


def runs(seeds, slow_seeds, swap_seeds):
    """Seed by seed, so that an interrupted command leaves a whole picture."""
    for seed in range(seeds):
        yield from (partial(lower_bound, estimator, seed) for estimator in COPIES)
        for data in BUCKETS:
            for loss in ("logistic", "l1")[: 1 if data == "synthetic" else 2]:
                yield from (partial(sketches, data, loss, estimator, seed) for estimator in COPIES)
                for method in baselines.ONLINE if seed < slow_seeds else ["scikit-learn SGD"]:
                    yield partial(online, data, loss, method, seed)
                if loss == "l1" and seed < slow_seeds:
                    yield partial(cauchy, data, seed)
    yield from (partial(paper_swaps, seed) for seed in range(swap_seeds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--slow_seeds", type=int, default=1, help="for River, Vowpal Wabbit and the Cauchy sketch")
    parser.add_argument("--swap_seeds", type=int, default=21, help="for the swaps with the authors' sketch and solver")
    parser.add_argument("--output", type=Path, default=Path("tests/benchmarks/experiments"))
    parser.add_argument("--work", type=Path, default=Path("output/experiments"))
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    results = []
    for run in runs(args.seeds, args.slow_seeds, args.swap_seeds):
        path = args.work / f"{'-'.join(map(str, [run.func.__name__, *run.args]))}.json"
        if not path.exists():
            print(path.stem, flush=True)
            path.write_text(json.dumps(list(run())))
        results += json.loads(path.read_text())
    write_results(results, args.output)
