"""Poisson, gamma and Tweedie fits of large windows, in one pass and with --precise, beside statsmodels on all rows.

The excess is the loss that sketching adds, over what a fit on all rows loses to chance.
"""

import argparse
import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import sketchfit
from tests.datasets import dataset_path
from tests.scenarios import run

FAMILIES = {
    "poisson": ([], sm.families.Poisson()),
    "gamma": ([], sm.families.Gamma(sm.families.links.Log())),
    "tweedie": (["--power=1.5"], sm.families.Tweedie(var_power=1.5)),
}


def generated(loss, heavy, count=1_000_000):
    """Skewed: the means span a factor of 100. With `heavy`, features have Student's tails, and so has the noise."""
    rng = np.random.default_rng(0)
    features = np.clip(rng.standard_t(3, (count, 6)) / 2, -9, 9) if heavy else rng.normal(size=(count, 6))
    rows = pd.DataFrame(features).add_prefix("x").assign(exposure=rng.uniform(0.05, 1, count))
    linear = features @ [0.7, -0.5, 0.3, 0.1, 0, 0]
    mean = rows.exposure * np.exp(linear - 1) * (rng.lognormal(-0.5, 1, count) if heavy else 1)
    targets = {
        "poisson": (counts := rng.poisson(mean)),
        "gamma": rng.gamma(1, 900 * mean),
        "tweedie": rng.gamma(counts, 900),
    }
    return rows.assign(y=targets[loss])


def data_sets():
    yield "claims", "poisson", pd.read_parquet(dataset_path("claims")).drop(columns="id").rename(columns={"claim": "y"})
    for heavy in (False, True):
        yield from (("heavy tails" if heavy else "skewed", loss, generated(loss, heavy)) for loss in FAMILIES)


def main():
    (parser := argparse.ArgumentParser(description=__doc__)).add_argument("--seeds", type=int, default=5)
    seeds, folder = range(parser.parse_args().seeds), Path(tempfile.mkdtemp())
    print(
        "| Data | Loss | Run | Median excess | Largest | Coverage | Robust errors over true | Warned |\n"
        + "| --- " * 8
        + "|"
    )
    for name, loss, rows in data_sets():
        rows.to_parquet(folder / "rows.parquet")
        design = sm.add_constant(rows.drop(columns=["y", "exposure"]))
        glm = sm.GLM(rows.y, design, FAMILIES[loss][1], exposure=rows.exposure)
        start = np.append(np.log(rows.y.sum() / rows.exposure.sum()), np.zeros(design.shape[1] - 1))
        with warnings.catch_warnings(action="ignore"):  # Newton's method alone overflows from so far away
            start = glm.fit(start, method="lbfgs", maxiter=500).params
        best = glm.fit(start, method="newton", cov_type="HC0", scale=1.0)
        chance = np.trace(-glm.hessian(best.params.to_numpy(), scale=1.0) @ best.cov_params().to_numpy())
        for title, flags in (("one pass", []), ("--precise", ["--precise"])):
            excesses, covered, ratios, warned = [], [], [], 0
            for seed in seeds:
                words = [
                    f"--input={folder}/rows.parquet",
                    f"--output={folder}/out",
                    "--overwrite",
                    "--label=y",
                    f"--seed={seed}",
                ]
                with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                    run(
                        *words,
                        "--exposure_field=exposure",
                        "--robust_errors",
                        f"--loss={loss}",
                        *FAMILIES[loss][0],
                        *flags,
                    )
                model = sketchfit.load(folder / "out/all")
                found = np.array([model.intercept, *model.coefficients.values()])
                excesses.append((glm.family.deviance(rows.y, glm.predict(found)) - best.deviance) / chance)
                errors = np.array([*model.sketch_errors.values()], float)
                covered += [*(np.abs(found - best.params) < 1.96 * errors)[np.isfinite(errors)]]
                ratios += [*np.array([*model.standard_errors.values()], float) / best.bse]
                warned += bool(model.warnings)
            low, high = np.nanquantile(ratios, [0.05, 0.95]) if np.isfinite(ratios).any() else (np.nan, np.nan)
            figures = f"{np.median(excesses):.3g} | {max(excesses):.3g} | {np.mean(covered):.0%}"
            print(f"| {name} | {loss} | {title} | {figures} | {low:.2f} to {high:.2f} | {warned} |", flush=True)


if __name__ == "__main__":
    main()
