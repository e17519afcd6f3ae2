"""Seeded rows of users who come back, and what statsmodels makes of them."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "squared": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.5),
}
FEATURES = ["arm", "x"]


def panel(rows, users, loss="squared", *, discrete=False, effect=0.1, seed=0):
    """Users have very unequal numbers of rows, an arm, and a level of their own. Each lives in one town."""
    rng = np.random.default_rng(seed)
    user = rng.choice(users, rows, p=(sizes := rng.lognormal(0, 0.8, users)) / sizes.sum())
    arm, level, usual = rng.integers(2, size=users)[user] * 1.0, *rng.normal(size=(2, users))[:, user]
    x = rng.integers(5, size=rows) - 2.0 if discrete else rng.normal(size=rows) + usual
    linear = effect * arm + 0.2 * x + 0.5 * level
    targets = {
        "logistic": lambda: 1.0 * (linear + rng.logistic(size=rows) > 0),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(linear)),
        "gamma": lambda: rng.gamma(2, np.exp(linear)),
        "tweedie": lambda: rng.gamma(2.0 * rng.poisson(np.exp(linear))),
    }.get(loss, lambda: linear + rng.normal(size=rows) * (1 + arm))()
    more = {"z": rng.normal(size=rows) + level, "w": rng.gamma(2, size=rows), "e": rng.choice([0.5, 1, 2], rows)}
    return pd.DataFrame({"id": range(rows), "user": user, "town": user // 10, "arm": arm, "x": x, "y": targets} | more)


def options_of(loss):
    return {"power": 1.5} if loss == "tweedie" else {"quantile": 0.3} if loss == "quantile" else {}


def by_statsmodels(rows, loss, errors=None, weights=None, features=FEATURES, exposure=None):
    """The parameters and their errors. `errors` is None, "robust", or the field of the clusters."""
    design, own = sm.add_constant(rows[features]), None if weights is None else rows[weights]
    kind = {"cov_type": "HC1" if loss == "squared" else "HC0"} if errors else {}
    if errors not in (None, "robust"):
        kind = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(rows[errors])[0]}}
    with warnings.catch_warnings(action="ignore"):
        if loss == "squared" and errors:
            found = sm.WLS(rows.y, design, 1.0 if own is None else own).fit(**kind)
        else:
            given = {"var_weights" if errors else "freq_weights": own, "exposure": exposure and rows[exposure]}
            found = sm.GLM(rows.y, design, FAMILIES[loss], **given).fit(tol=1e-13, **kind)
    return found.params.to_numpy(), found.bse.to_numpy()


def numbers_of(snapshot):
    """The same two arrays, from a `Snapshot` or its fields. Null becomes NaN."""
    fields = getattr(snapshot, "fields", snapshot)
    own = (fields, fields["standard_errors"])
    return tuple(np.array([each["intercept"], *each["coefficients"].values()], float) for each in own)


def assert_close(snapshot, expected, errors_within=1e-6, parameters_within=1e-6):
    """Parameters are compared in units of their errors."""
    (parameters, errors), count = numbers_of(snapshot), len(expected[0])
    assert np.abs((parameters[-count:] - expected[0]) / expected[1]).max() < parameters_within
    assert np.abs(errors[-count:] / expected[1] - 1).max() < errors_within
