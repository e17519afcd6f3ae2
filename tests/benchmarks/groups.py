"""Sums by group: python -m tests.benchmarks.groups [cost|exact|clusters|aa|absorb ...]

cost      whole runs with cells over the same runs without, and with errors by cluster
exact     ten million rows with deletes, against statsmodels
clusters  errors by cluster over those of statsmodels, where the clusters are folded
aa        how often an A/A test with repeated users is significant
absorb    whole runs beside pyfixest
"""

import argparse
import gc
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import sketchfit
from tests.benchmarks.peers import measure
from tests.panels import FEATURES, by_statsmodels, numbers_of, options_of, panel
from tests.scenarios import ROOT

_WITHOUT_CELLS = "from sketchfit._sketch.group_tables import GroupTables as T; T._apply_to_cells = lambda *_: None; "
_COMMAND = "import runpy; runpy.run_module('pipeline', run_name='__main__')"


def written(path, make, *arguments):
    """In another process, because a child would inherit this one's peak memory."""
    with ProcessPoolExecutor(1) as pool:
        pool.submit(_write, path, make, *arguments).result()
    return path


def _write(path, make, *arguments):
    make(*arguments).to_parquet(path, index=False)


def in_turns(commands, repeats):
    """The median seconds and the peak gigabytes of each. A first turn fills the caches."""
    found = np.array([[measure(words, ROOT) for words in commands] for _ in range(1 + repeats)])[1:]
    return np.median(found[..., 0], axis=0), found[..., 1].max(axis=0)


def ours(path, *flags, before=""):
    return ["-c", before + _COMMAND, f"--input={path}", f"--output={path}.out", "--overwrite", "--label=y", *flags]


def wide_rows(width, is_discrete, loss):
    rng, rows = np.random.default_rng(0), 10_000_000
    values = rng.integers(2, size=(width, rows)) * 1.0 if is_discrete else rng.normal(size=(width, rows))
    linear = np.linspace(-1, 1, width) @ values + rng.logistic(size=rows)
    columns = {f"x{at}": each for at, each in enumerate(values)} | {"user": rng.integers(100_000, size=rows)}
    return pd.DataFrame(columns | {"id": np.arange(rows), "y": 1 * (linear > 0) if loss == "logistic" else linear})


def cost(folder, repeats):
    print("| 10 million rows | Without cells | With them | With errors by cluster |\n| --- | --- | --- | --- |")
    for width, loss in ((10, "logistic"), (10, "squared"), (2, "squared")):
        for kind in ("continuous", "discrete"):
            path = written(folder / "rows.parquet", wide_rows, width, kind == "discrete", loss)
            flags = f"--loss={loss}", f"--features={','.join(f'x{at}' for at in range(width))}"
            commands = (
                ours(path, *flags, before=_WITHOUT_CELLS),
                ours(path, *flags),
                ours(path, *flags, "--cluster_field=user"),
            )
            plain, *others = in_turns(commands, repeats)[0]
            print(
                f"| {width} {kind} features, {loss} | {plain:.2f} s |", *(f"{each / plain:.2f}× |" for each in others)
            )


def exact(folder, repeats):
    print("| Loss | Cells | Coefficients | Classical errors | Robust errors |\n| --- | --- | --- | --- | --- |")
    for loss in ("logistic", "squared", "poisson", "gamma"):
        rows = panel(11_000_000, 10**6, loss, discrete=True)[["id", "y", *FEATURES]]
        rows["x"] = (rows.x + 2) * 819 + np.random.default_rng(0).integers(820, size=len(rows))  # 4,096 values
        (sketch := sketchfit.Sketch(FEATURES, loss=loss)).insert(rows)
        sketch.delete(rows[::11])
        rows, misses = rows.drop(rows.index[::11]), []
        for errors in (None, "robust"):
            gc.collect()  # statsmodels leaves gigabytes in cycles
            snapshot = sketch.fit(robust_errors=bool(errors), **options_of(loss))
            misses.append(np.abs(np.divide(numbers_of(snapshot), by_statsmodels(rows, loss, errors)) - 1).max(axis=1))
        print(
            f"| {loss} | {snapshot.fields['cells']['count']:,} |",
            *(f"{each:.0e} |" for each in (*misses[0], misses[1][1])),
        )


def fitted(rows, loss, **more):
    """Any loss but least squares gets a pilot from the first rows, as it does in a stream."""
    if loss != "squared":
        (first := sketchfit.Sketch(FEATURES, loss=loss)).insert(rows[:30_000])
        more["pilot"] = first
    (sketch := sketchfit.Sketch(FEATURES, loss=loss, **more)).insert(rows)
    return sketch.fit()


def clusters(folder, repeats):
    print("| Loss | Users | Within 7% | Nine in ten |\n| --- | --- | --- | --- |")
    for loss in ("squared", "logistic", "poisson"):
        for users in (2000, 100_000):
            panels = (panel(300_000, users, loss, seed=seed) for seed in range(1000, 1050))
            ratios = [
                numbers_of(fitted(rows, loss, cluster_field="user"))[1] / by_statsmodels(rows, loss, "user")[1]
                for rows in panels
            ]
            share, (low, high) = np.mean(np.abs(np.array(ratios) - 1) < 0.07), np.percentile(ratios, [5, 95])
            print(f"| {loss} | {users:,} | {share:.0%} | {low:.2f} to {high:.2f} |", flush=True)


def significant(trials, loss, count, users, **more):
    panels = (panel(count, users, loss, discrete=True, effect=0, seed=seed) for seed in range(trials))
    return np.mean([fitted(rows, loss, **more).p_values["arm"] < 0.05 for rows in panels])


def aa(folder, repeats):
    print("| Loss | Rows | Users | Without clusters, of 200 | By user, of 3,000 |\n| --- | --- | --- | --- | --- |")
    for loss in ("squared", "logistic"):
        for size in ((5000, 300), (60_000, 800), (60_000, 5000)):
            plain, by_user = significant(200, loss, *size), significant(3000, loss, *size, cluster_field="user")
            print(f"| {loss} | {size[0]:,} | {size[1]:,} | {plain:.0%} | {by_user:.1%} |", flush=True)


def levels():
    return panel(3_000_000, 3000)[["id", "user", "y", "x", "z", "w"]]


def absorb(folder, repeats):
    path = written(folder / "levels.parquet", levels)
    theirs = f"pyfixest.feols('y ~ x + z + w | user', pandas.read_parquet('{path}'), dict(CRV1='user')).tidy()"
    flags = "--loss=squared", "--features=x,z,w", "--absorb=user", "--cluster_field=user"
    seconds, memory = in_turns([ours(path, *flags), ["-c", f"import pandas, pyfixest; {theirs}"]], repeats)
    print(f"sketchfit {seconds[0]:.2f} s and {memory[0]:.2f} GB; pyfixest {seconds[1]:.2f} s and {memory[1]:.2f} GB")
    print(f"The ratio of the times is {seconds[0] / seconds[1]:.2f}.")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (cost, exact, clusters, aa, absorb)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=[*parts])
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    for name in args.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), args.repeats)
