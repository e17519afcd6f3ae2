"""The priors of `--shrink_keys` and `--l2 auto`, against mixed models and cross-validation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.metrics import log_loss, mean_squared_error

from sketchfit import InputError, Sketch
from sketchfit._regression.model import analyse_all
from sketchfit._regression.shrinking.learner import Learner
from tests.keys import (
    SMOOTH,
    keyed_rows,
    next_losses,
    options_for,
    parameters_of,
    rows_at_all_scales,
    shrunk,
    sketches_of,
    targets_of,
)
from tests.scenarios import run, snapshots

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "squared": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(sm.families.links.Log(), var_power=1.5),
}


def design_of(table):
    return np.c_[np.ones(len(table)), table.x1, table.x2]


def fitted(table, loss, **sizes):
    options = options_for(loss, shrink_keys=True)
    return shrunk(sketches_of(table, options, **sizes), options)


def spread_of(prior):
    return np.linalg.norm(prior.axes, axis=0) / prior.scale**0.5


@pytest.mark.slow
def test_least_squares_is_the_linear_mixed_model():
    table, _ = keyed_rows(0, "squared", np.random.default_rng(0).integers(3, 30, 150), 0.5)
    models, prior = fitted(table, "squared")
    mixed = sm.MixedLM(table.y, design_of(table), table.shop, exog_re=design_of(table)).fit()
    assert spread_of(prior) == pytest.approx(np.sqrt(np.diag(mixed.cov_re)), rel=0.05)
    assert prior.mean == pytest.approx(mixed.fe_params.to_numpy(), abs=0.01)
    assert prior.noise.usual == pytest.approx(mixed.scale, rel=0.02)
    gaps = [
        (parameters_of(model) - mixed.fe_params.to_numpy() - mixed.random_effects[key].to_numpy())
        / parameters_of(model, "standard_errors")
        for key, model in models.items()
    ]
    assert np.sqrt(np.mean(np.square(gaps))) < 0.15  # each key has a variance of its own here, and not there


@pytest.mark.slow
def test_the_logistic_spread_is_near_that_of_a_binomial_mixed_model():
    table, _ = keyed_rows(1, "logistic", [60] * 80, 0.6)
    keys, design = pd.get_dummies(table.shop).to_numpy(float), design_of(table)
    effects = np.hstack([keys * design[:, [column]] for column in range(3)])
    mixed = sm.BinomialBayesMixedGLM(table.y, design, effects, np.repeat(range(3), 80))
    found = mixed.fit_vb(mean=np.zeros(246), sd=np.full(246, 0.3))
    assert spread_of(fitted(table, "logistic")[1]) == pytest.approx(np.exp(found.vcp_mean), rel=0.15)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_key_gets_the_mode_and_the_errors_of_its_posterior(loss):
    table, _ = keyed_rows(2, loss, [3, 10, 40] * 30, 0.4)
    models, prior = fitted(table, loss)
    precision, mean = np.linalg.inv(prior.axes.T @ prior.axes), np.array(prior.mean)
    assert prior.noise is None
    for key in ("s0", "s1", "s2"):
        glm = sm.GLM((own := table[table.shop == key]).y.to_numpy(), design_of(own), FAMILIES[loss])
        mode = minimize(lambda b, glm=glm: (b - mean) @ precision @ (b - mean) / 2 - glm.loglike(b), mean, tol=1e-12).x
        covariance = np.linalg.inv(precision - glm.hessian(mode))
        assert parameters_of(models[key]) == pytest.approx(mode, abs=1e-5)
        ratios = parameters_of(models[key], "standard_errors") / np.sqrt(np.diag(covariance))
        assert ((ratios >= 1) & (ratios < 1.1)).all()  # ours also count the error of the prior's mean
        assert models[key].shrinkage["share"] == pytest.approx(np.trace(covariance @ precision) / 3, abs=1e-5)


@pytest.mark.parametrize("loss", SMOOTH)
def test_intervals_cover_the_keys_true_coefficients(loss):
    table, truth = keyed_rows(3, loss, [3, 10, 30, 100] * 75, 0.4)
    models, _ = fitted(table, loss)
    misses = [
        abs(parameters_of(model) - truth[int(key[1:])]) > 1.96 * parameters_of(model, "standard_errors")
        for key, model in models.items()
    ]
    assert 0.02 < np.mean(misses) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.15, 0.5, 1])
@pytest.mark.parametrize("loss", SMOOTH)
def test_the_next_window_is_predicted_as_well_as_by_the_better_of_the_two_extremes(loss, spread):
    table, _ = keyed_rows(4, loss, [4, 12, 40, 150] * 25, spread, windows=3)
    losses = next_losses(table, loss)
    assert losses["shrunk"] <= 1.005 * np.fmin(losses["each"], losses["one"])  # a key's own may overflow


def test_differences_that_do_not_last_come_to_be_shrunk_away():
    options, scales = options_for("logistic", shrink_keys=True), {}
    for name, spread, passing in (("lasting", 0.5, 0), ("passing", 0, 0.5)):
        table, learner = keyed_rows(5, "logistic", [50] * 100, spread, 3, passing)[0], Learner()
        priors = [shrunk(sketches_of(own, options), options, learner, at)[1] for at, own in table.groupby("window")]
        scales[name] = priors[-1].scale
    assert scales["passing"] < 0.1 < 0.5 <= scales["lasting"]


@pytest.mark.parametrize("sizes", [{}, {"buckets": 800}], ids=["exact", "sampled"])
@pytest.mark.parametrize("loss", SMOOTH)
def test_a_large_key_stays_within_its_errors_even_if_all_others_agree_against_it(loss, sizes):
    small, large = keyed_rows(6, loss, [30] * 100, 0)[0], keyed_rows(7, loss, [15_000], 0)[0]
    table = pd.concat([small, large.assign(shop="large", x1=-large.x1, id=large.id + len(small))])
    model = fitted(table, loss, **sizes)[0]["large"]
    (own,) = analyse_all([sketches_of(table, options_for(loss), **sizes)["large"]], options_for(loss))
    errors = sm.GLM(large.y, design_of(large), FAMILIES[loss]).fit().bse.to_numpy()
    assert (abs(parameters_of(model) - parameters_of(own.model)) <= 1.05 * errors).all()
    ours, is_null = parameters_of(model, "standard_errors"), np.isnan(parameters_of(own.model, "standard_errors"))
    assert ours == pytest.approx(np.where(is_null, np.nan, errors), rel=0.15, nan_ok=True)
    assert model.shrinkage["share"] < 0.1
    assert model.exact == own.model.exact == (not sizes or loss == "squared")


@pytest.mark.parametrize("loss", ["squared", "poisson", "gamma"])
def test_a_small_key_that_is_unlike_all_others_is_not_taken_for_a_noisy_one(loss):
    table = keyed_rows(8, loss, [20] * 200, 0.2)[0]
    is_odd = table.shop == "s0"
    far = 200 if loss == "squared" else 5
    table.loc[is_odd, "y"] = targets_of(np.random.default_rng(0), loss, far + table.x1[is_odd].to_numpy() / 2)
    own = sm.GLM(table.y[is_odd], design_of(table[is_odd]), FAMILIES[loss]).fit()
    assert (abs(parameters_of(fitted(table, loss)[0]["s0"]) - own.params) < 2 * own.bse).all()


def test_a_separable_key_that_is_unlike_all_others_keeps_a_finite_model():
    table = keyed_rows(8, "logistic", [100] * 60, 0.1)[0]
    table["y"] = table.y.where(table.shop != "s0", 1.0 * (table.x1 < 0))
    model = fitted(table, "logistic")[0]["s0"]
    assert -15 < model.coefficients["x1"] < -2 and not model.warnings


def test_keys_whose_noise_differs_by_orders_get_errors_of_their_own_size():
    table, truth = rows_at_all_scales(9, 300, windows=2)
    models, losses = fitted(table[table.window == 0], "squared")[0], next_losses(table, "squared")
    errors = [
        abs(parameters_of(model) - truth[int(key[1:])]) / parameters_of(model, "standard_errors")
        for key, model in models.items()
    ]
    assert np.median(errors) > 0.35 and np.mean(np.array(errors) > 1.96) < 0.12
    assert losses["shrunk"] < 1.05 * min(losses["each"], losses["one"])


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_the_scale_of_the_weights_changes_little(tmp_path, loss):
    table, shares = keyed_rows(10, loss, [10, 60] * 40, 0.1)[0], []
    for weight in (1, 1000, 0.001):
        table.assign(w=weight).to_parquet(source := tmp_path / f"{weight}.parquet")
        flags = "--label=y", "--features=x1,x2", "--key_field=shop", "--weight_field=w", "--shrink_keys"
        out = tmp_path / str(weight)
        assert run("--input", source, "--output", out, f"--loss={loss}", *flags) == 0
        shares.append([each["shrinkage"]["share"] for each in snapshots(out).values() if each["key"]])
    assert shares[1:] == [pytest.approx(shares[0], abs=0.1)] * 2


def test_errors_that_a_keys_sample_cannot_tell_stay_null():
    model = fitted(keyed_rows(7, "gamma", [5000, *[30] * 50], 0.2)[0], "gamma", buckets=96)[0]["s0"]
    assert np.isnan(parameters_of(model, "standard_errors")).any()
    assert "uncertain_errors" in [each["code"] for each in model.warnings]


@pytest.mark.parametrize("loss", SMOOTH)
def test_keys_that_have_no_model_of_their_own_get_a_finite_one(loss):
    table, _ = keyed_rows(8, loss, [1, 3, 20, 20, *[30] * 40], 0.3)
    table.loc[table.shop == "s2", "y"] = float(loss == "gamma")
    table.loc[table.shop == "s3", "x1"] = 2.0
    models, prior = fitted(table, loss)
    for model in (models[f"s{key}"] for key in range(4)):
        assert (model.status, model.warnings) == ("ok", [])
        assert (abs(parameters_of(model) - prior.mean) < 10 * spread_of(prior)).all()
        errors = parameters_of(model, "standard_errors")
        assert ((errors > 0) & (errors < 1.3 * spread_of(prior))).all()
    assert models["s0"].shrinkage["share"] > models["s4"].shrinkage["share"]


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_the_features_units_and_origins_change_no_prediction(loss):
    table, _ = keyed_rows(9, loss, [5, 40] * 30, 0.4)
    moved = table.assign(x1=table.x1 * 1e4 + 1e6, x2=table.x2 / 1e3)
    before, after = fitted(table, loss)[0], fitted(moved, loss)[0]
    for key, at in table.groupby("shop").indices.items():
        expected = design_of(table)[at] @ parameters_of(before[key])
        assert design_of(moved)[at] @ parameters_of(after[key]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("loss", ["l1", "quantile"])
def test_a_loss_without_curvature_is_refused_by_name(loss):
    with pytest.raises(InputError, match=f"shrink_keys.*smooth loss.*{loss}"):
        options_for(loss, shrink_keys=True, quantile=0.9 if loss == "quantile" else None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("rows", "width", "signal", "orders"),
    [(60, 30, 1, 0), (150, 50, 3, 0), (400, 10, 0.2, 0), (3000, 5, 2, 0), (100, 20, 2, 3), (60, 20, 2, 6)],
)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_an_automatic_ridge_predicts_as_well_as_a_cross_validated_one(loss, rows, width, signal, orders):
    ours, theirs = [], []
    for seed in range(5):
        rng, names = np.random.default_rng(seed), [f"x{each}" for each in range(width)]
        x = rng.normal(size=(rows + 5000, width)) + rng.normal(size=(rows + 5000, 1)) / 2
        linear = x @ rng.normal(size=width) * signal / width**0.5
        y = linear + rng.normal(size=len(x)) if loss == "squared" else 1 * (linear + rng.logistic(size=len(x)) > 0)
        x *= np.logspace(-orders / 2, orders / 2, width)
        (sketch := Sketch(names, loss=loss)).insert(x[:rows], y[:rows])
        model = sketch.fit(l2="auto")
        assert model.coefficients == pytest.approx(sketch.fit(l2=model.fields["options"]["l2"]).coefficients)
        if loss == "squared":
            score, peer = (
                mean_squared_error,
                RidgeCV(np.geomspace(1e-3, 1e5, 50)).fit(x[:rows], y[:rows]).predict(x[rows:]),
            )
        else:
            peer = LogisticRegressionCV(Cs=15, scoring="neg_log_loss").fit(x[:rows], y[:rows])
            score, peer = log_loss, peer.predict_proba(x[rows:])[:, 1]
        ours.append(score(y[rows:], model.predict(x[rows:])))
        theirs.append(score(y[rows:], peer))
    assert np.mean(ours) < 1.05 * np.mean(theirs)
