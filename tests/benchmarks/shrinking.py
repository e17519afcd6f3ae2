"""What `--shrink_keys` gains and costs: python -m tests.benchmarks.shrinking [losses|spread|time]..."""

import argparse
import io
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from sketchfit import SnapshotFolder
from sketchfit._losses import loss_named
from tests.datasets import dataset_path
from tests.keys import keyed_rows
from tests.scenarios import START, run

TIMED = "--label=y", "--time_field=ts", "--time_unit=s", "--window=1m"
SIZES = [3, 10, 30, 100] * 100


def quietly(*command):
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        assert run(*command) == 0


def flights(*key):
    """Each month is made a minute, so that all cases share their flags."""
    table = pd.read_parquet(dataset_path("flights")).dropna().query("ts.dt.year == 2013")
    table["shop"] = table[list(key)].astype(str).agg(" ".join, axis=1)
    return table.assign(ts=START + 60 * table.ts.dt.month, y=1.0 * table.late)


def claims():
    """The policies have no times, so they are dealt into ten windows at random. A town is told by its density."""
    table = pd.read_parquet(dataset_path("claims"))
    windows = np.random.default_rng(0).integers(10, size=len(table))
    return table.assign(ts=START + 60 * windows, y=table.claim, shop=table.density)


def cases():
    delays = "dep_delay,air_time,dep_hour"
    yield "Flights by route and month: late or not", flights("carrier", "origin", "distance"), "logistic", delays
    yield "The same: the delay", flights("carrier", "origin", "distance").eval("y = arr_delay"), "squared", delays
    yield "Flights by carrier and month: late or not", flights("carrier"), "logistic", delays
    yield "Claims by town", claims(), "logistic", "exposure,vehage,drivage,bonusmalus"
    for loss in ("logistic", "squared", "poisson"):
        for spread in (0, 0.2, 1):
            yield f"Generated, spread {spread}", keyed_rows(0, loss, SIZES, spread, 6)[0], loss, "x1,x2"
    yield (
        "Generated, spread 0.5 that does not last",
        keyed_rows(0, "logistic", SIZES, 0, 6, 0.5)[0],
        "logistic",
        "x1,x2",
    )


def losses(folder):
    """A key without a model of its own is scored by that of all keys, so that all three score the same rows."""
    print("| Data | Loss | A model each | One for all | Shrunk |\n| --- | --- | --- | --- | --- |")
    for name, table, loss, features in cases():
        table.to_parquet(source := folder / "rows.parquet")
        found, values = [], loss_named(loss, {}).values
        for flags in (["--key_field=shop"], ["--precise"], ["--key_field=shop", "--shrink_keys"]):
            options = *TIMED, f"--loss={loss}", f"--features={features}", "--overwrite", *flags
            quietly("--input", source, "--output", folder / "out", *options)
            quietly("predict", folder / "out", "--input", source, "--by_time", "--output", folder / "scores.csv")
            found.append(
                pd.read_csv(folder / "scores.csv", usecols=["prediction"], skip_blank_lines=False).prediction.to_numpy()
            )
        scored, means = ~np.isnan(found[1]), []
        for each in (np.where(np.isnan(each), found[1], each)[scored] for each in found):
            bounded = each.clip(1e-15, 1 - 1e-15 if loss == "logistic" else 1e300)
            linear = each if loss == "squared" else np.log(bounded / (1 - bounded * (loss == "logistic")))
            means.append(values(linear, table.y.to_numpy(float)[scored]).mean())
        print(f"| {name} | {loss} | {' | '.join(f'{each:.4g}' for each in means)} |", flush=True)


def spread(folder):
    print("| Data | Our spread | MixedLM's |\n| --- | --- | --- |")
    routes = flights("carrier", "origin", "distance").query(f"ts == {START + 60}")
    routes = routes.assign(y=routes.arr_delay, x1=routes.dep_delay / 40, x2=routes.dep_hour / 5 - 2.7)
    generated = [(f"Generated, spread {each}", keyed_rows(0, "squared", SIZES, each)[0]) for each in (0, 0.2, 1)]
    for name, table in [("January's delays by route", routes), *generated]:
        table.to_parquet(folder / "rows.parquet")
        options = *TIMED, "--loss=squared", "--features=x1,x2", "--key_field=shop", "--shrink_keys", "--overwrite"
        quietly("--input", folder / "rows.parquet", "--output", folder / "out", *options)
        ours = SnapshotFolder(folder / "out").latest().fields["prior"]["spread"]
        design = sm.add_constant(table[["x1", "x2"]])
        theirs = np.sqrt(np.diag(sm.MixedLM(table.y, design, table.shop, exog_re=design).fit().cov_re))
        cells = (
            ", ".join(f"{each:.3f}" for each in own)
            for own in ([ours["intercept"], *ours["coefficients"].values()], theirs)
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def times(folder):
    for loss in ("logistic", "squared"):
        keyed_rows(0, loss, [30] * 10_000, 0.5, windows=3)[0].to_parquet(folder / "rows.parquet")
        seconds = {"--no-shrink_keys": [], "--shrink_keys": []}
        for number, flag in enumerate([*seconds] * 3):
            command = "--input", folder / "rows.parquet", "--output", folder / f"{loss}{number}", *TIMED, flag
            command += f"--loss={loss}", "--features=x1,x2", "--key_field=shop"
            started = time.perf_counter()
            subprocess.run([sys.executable, "-m", "pipeline", *command], check=True, capture_output=True)
            seconds[flag].append(time.perf_counter() - started)
        plain, shrunk = map(statistics.median, seconds.values())
        print(
            f"10,000 keys, {loss}: {plain:.1f} s without, {shrunk:.1f} s with, {shrunk / plain:.2f} times", flush=True
        )


if __name__ == "__main__":
    parts = {"losses": losses, "spread": spread, "time": times}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts])
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
