"""The standard errors of large windows, over the sketch's seeds, beside statsmodels on all rows."""

import numpy as np
import pytest
import statsmodels.api as sm

from sketchfit import Sketch
from tests.tables import parameters_of


def experiment(outcome, rows):
    """Half of the rows are treated, or for conversions only 2%."""
    rng = np.random.default_rng(0)
    treated = 1.0 * (rng.random(rows) < (0.02 if outcome == "conversion" else 0.5))
    outcomes = {
        "normal": rng.normal(size=rows) + 0.1 * treated,
        "revenue": rng.lognormal(3, 1.5, rows) * (rng.random(rows) < 0.05 + 0.005 * treated),
        "rare event": 1.0 * (rng.random(rows) < (1 + 0.2 * treated) / 700),
        "conversion": 1.0 * (rng.random(rows) < 0.01),
    }
    return treated[:, None], outcomes[outcome]


def errors_of(features, targets, loss, seed, precise):
    options = {"loss": loss, "robust_errors": loss == "squared"}
    (sketch := Sketch(["treated"], loss=loss, seed=seed)).insert(features, targets)
    if precise:
        pilot = sketch.as_pilot(same_rows=True, **options)
        (sketch := Sketch(["treated"], loss=loss, seed=seed, pilot=pilot)).insert(features, targets)
    model = sketch.fit(**options)
    errors = parameters_of(model.fields["standard_errors"])
    assert np.isnan(errors).any() == ("uncertain_errors" in model.warnings)
    assert precise or "--precise" in model.warnings.get("uncertain_errors", "--precise")
    return errors


@pytest.mark.parametrize(("rows", "seeds"), [(80_000, 1), pytest.param(400_000, 20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("precise", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["one pass", "precise"])
@pytest.mark.parametrize(
    ("outcome", "loss"),
    [("normal", "squared"), ("revenue", "squared"), ("conversion", "squared"), ("rare event", "logistic")],
)
def test_errors_are_within_15_percent_or_null(outcome, loss, precise, rows, seeds):
    features, targets = experiment(outcome, rows)
    design = sm.add_constant(features)
    oracle = sm.OLS(targets, design).fit(cov_type="HC1") if loss == "squared" else sm.Logit(targets, design).fit(disp=0)
    ratios = np.array([errors_of(features, targets, loss, seed, precise) for seed in range(seeds)]) / oracle.bse
    assert (np.abs(ratios - 1) > 0.15).any(axis=1).sum() <= seeds // 20
    if precise or outcome in ("normal", "rare event"):
        assert not np.isnan(ratios).any()
