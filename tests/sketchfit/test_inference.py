"""Counts and costs, offsets, robust errors, and a snapshot's tests and intervals, beside statsmodels."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

from sketchfit import InputError, Sketch
from sketchfit._base.student import critical_value, two_sided_p

FAMILIES = {
    "poisson": ({}, sm.families.Poisson()),
    "gamma": ({}, sm.families.Gamma(sm.families.links.Log())),
    "tweedie": ({"power": 1.4}, sm.families.Tweedie(var_power=1.4)),
    "logistic": ({}, sm.families.Binomial()),
    "squared": ({}, sm.families.Gaussian()),
}


def policies(loss, count=1500, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"a": rng.normal(size=count), "b": 50 * rng.random(count), "o": rng.normal(size=count) / 3})
    rows = rows.assign(years=rng.uniform(0.1, 2, count), w=rng.integers(1, 4, count), id=range(count))
    mean = rows.years * np.exp(rows.o + 0.4 * rows.a - 0.02 * rows.b)
    counts = rng.poisson(mean)
    targets = {
        "poisson": counts,
        "gamma": rng.gamma(2, mean * 500),
        "tweedie": rng.gamma(2 * counts, 500),
        "logistic": (rng.random(count) < mean / (1 + mean)) * 1,
    }
    return rows.assign(y=targets.get(loss, np.log(mean) + rng.normal(size=count) * (1 + abs(rows.a))))


def fitted(rows, loss, robust_errors=False, fit=None, **options):
    (sketch := Sketch(["a", "b"], loss=loss, **options)).insert(rows)
    return sketch.fit(robust_errors=robust_errors, **(FAMILIES[loss][0] if fit is None else fit))


def listed(model):
    return [model.intercept, *model.coefficients.values()]


def assert_same(model, oracle):
    assert (model.exact, model.warnings) == (True, {})
    assert listed(model) == pytest.approx(oracle.params.to_numpy(), rel=1e-6)
    assert [*model.standard_errors.values()] == pytest.approx(oracle.bse.to_numpy(), rel=1e-6)
    assert [*model.p_values.values()] == pytest.approx(oracle.pvalues.to_numpy(), rel=1e-3, abs=1e-12)
    assert np.array([*model.conf_int(0.1).values()]) == pytest.approx(oracle.conf_int(0.1).to_numpy(), rel=1e-5)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("extras", [False, True], ids=["plain", "offset and weights"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_an_exact_window_matches_statsmodels(loss, extras, robust):
    rows = policies(loss, 400)
    design, offset = sm.add_constant(rows[["a", "b"]]), (np.log(rows.years) + rows.o) * extras
    weights = rows.w if extras else np.ones(len(rows))
    options = {"exposure_field": "years", "offset_field": "o", "weight_field": "w"} if extras else {}
    if loss == "squared" and robust:
        oracle = sm.WLS(rows.y - offset, design, weights).fit(cov_type="HC1")
    else:
        weighed = {"var_weights" if robust else "freq_weights": weights}
        glm = sm.GLM(rows.y, design, FAMILIES[loss][1], offset=offset, **weighed)
        oracle = glm.fit(tol=1e-14, cov_type="HC0" if robust else "nonrobust", use_t=loss == "squared")
    assert_same(model := fitted(rows, loss, robust, **options), oracle)
    expected = oracle.fittedvalues + offset * (loss == "squared" and robust)
    assert model.predict(rows) == pytest.approx(expected.to_numpy(), rel=1e-6)
    assert model.predict(rows.iloc[0].to_dict()) == pytest.approx(expected[0], rel=1e-6)
    if loss != "squared":
        null = sm.GLM(rows.y, design.const, FAMILIES[loss][1], offset=offset, var_weights=weights).fit(tol=1e-14)
        found = [2 * weights.sum() * model.fields["quality"][name] for name in ("loss", "intercept_only_loss")]
        assert found == pytest.approx([oracle.deviance, null.deviance])
    if not extras:
        assert model.to_sklearn().predict(rows[["a", "b"]]).shape == (400,)
    assert model.fields["format_version"] == 1 + (extras or loss not in ("logistic", "squared"))


@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("penalty", [{"l2": 0.3}, {"lasso": 0.2}, {"l2": 0.1, "lasso": 0.05}])
def test_a_penalised_fit_is_optimal_by_statsmodels_own_gradient(loss, penalty):
    rows = policies(loss)
    model = fitted(rows, loss, fit=FAMILIES[loss][0] | penalty, exposure_field="years")
    glm = sm.GLM(rows.y, sm.add_constant(rows[["a", "b"]]), FAMILIES[loss][1], offset=np.log(rows.years))
    found, lasso = np.array(listed(model)), penalty.get("lasso", 0) * np.array([0, 1, 1])
    pull = glm.score(found, scale=1) / len(rows) - penalty.get("l2", 0) * found * [0, 1, 1]
    assert pull == pytest.approx(np.where(found != 0, lasso * np.sign(found), np.clip(pull, -lasso, lasso)), abs=1e-6)
    assert model.to_sql().startswith("EXP")


def test_an_offset_of_l1_loss_and_of_a_large_linear_fit_comes_off_the_target():
    for loss, count in (("l1", 500), ("squared", 60_000)):
        rows = policies("squared", count)
        with_offset, without = (
            fitted(rows, loss, fit={}, offset_field="o"),
            fitted(rows.assign(y=rows.y - rows.o), loss, fit={}),
        )
        assert listed(with_offset) == pytest.approx(listed(without), rel=1e-6)
        assert with_offset.standard_errors == pytest.approx(without.standard_errors, rel=1e-4)


def test_targets_that_leave_no_finite_fit_or_are_not_valid():
    rows = policies("poisson")
    assert fitted(rows.assign(y=0), "poisson").status == "all_zero"
    rare = fitted(rows.assign(a=rows.id < 50, y=rows.y * (rows.id >= 50)), "poisson")
    assert ("separable" in rare.warnings, rare.standard_errors["a"], rare.coefficients["a"] > -40) == (True, None, True)
    for loss, bad, complaint in (
        ("gamma", {"y": 0}, "needs a label that is above 0"),
        ("poisson", {"years": 0}, "years > 0"),
    ):
        with pytest.raises(InputError, match=complaint):
            fitted(rows.assign(**bad), loss, exposure_field="years")


@pytest.mark.parametrize("loss", ["squared", "logistic", "gamma", "l1"])
@pytest.mark.parametrize("count", [1500, 50_000])
def test_with_robust_errors_the_scale_of_the_weights_does_not_matter(loss, count):
    rows = policies(loss, count)
    shares = rows.assign(w=rows.w / rows.w.sum())
    whole, scaled = (fitted(each, loss, True, {}, weight_field="w") for each in (rows, shares))
    assert scaled.standard_errors == pytest.approx(whole.standard_errors, rel=1e-4 if count < 2000 else 0.1)
    assert "--robust_errors" in fitted(shares, loss, False, {}, weight_field="w").warnings["small_weights"]
    assert "small_weights" not in scaled.warnings


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "l1", "gamma"])
def test_robust_intervals_cover_where_a_small_group_varies_more(loss):
    """If they cover 95%, 1,000 trials leave 93 to 97% once in 250 times."""
    rng, covered = np.random.default_rng(0), 0
    for _ in range(1000):
        spreads = 1 + (treated := rng.random(2000) < 0.1)
        targets = rng.gamma(8 / spreads**2, spreads**2) if loss == "gamma" else rng.normal(0, spreads)
        (sketch := Sketch(["treated"], loss=loss)).insert(treated[:, None], targets)
        low, high = sketch.fit(robust_errors=True).conf_int()["treated"]
        covered += low < 0 < high
    assert 930 <= covered <= 970


def test_intervals_and_the_summary_count_both_errors():
    model = fitted(policies("logistic", 60_000), "logistic")
    error = np.hypot(model.standard_errors["a"], model.sketch_errors["a"])
    assert (model.exact, model.sketch_errors["a"] > 0) == (False, True)
    assert model.conf_int()["a"] == pytest.approx(stats.norm.interval(0.95, model.coefficients["a"], error))
    assert all(words in repr(model.summary()) for words in ("\n60,000 rows, not exact", "sketch error", "P>|z|"))
    assert (Sketch(["a"]).fit().conf_int(), "no model (empty)" in Sketch(["a"]).fit().summary()) == ({}, True)
    with pytest.raises(InputError, match="alpha"):
        model.conf_int(95)


@pytest.mark.parametrize("freedom", [0.7, 1, 3, 30.5, 4000, 9e6, np.inf])
def test_students_t_is_scipys(freedom):
    sizes = [0, 0.01, 0.9, 1.7, 1.8, 3, 12]
    assert [two_sided_p(size, freedom) for size in sizes] == pytest.approx(2 * stats.t.sf(sizes, freedom), rel=1e-6)
    assert critical_value(0.05, freedom) == pytest.approx(stats.t.ppf(0.975, freedom), rel=1e-6)


FRAME = policies("poisson").drop(columns="id").assign(region=np.resize(["west", "east", "west", "north"], 1500))


@pytest.mark.parametrize("frame", [FRAME, pl.from_pandas(FRAME)], ids=["pandas", "polars"])
def test_a_sketch_takes_what_a_data_frame_gives(frame):
    (listed_by_hand := Sketch(["a", "b"], categorical={"region": ["west", "east", "north"]}, logistic=False)).insert(
        frame
    )
    (sketch := Sketch(frame.columns[:2], categorical=["region"], loss="poisson")).insert(frame)
    assert (sketch, sketch.fit().fields["loss"]) == (listed_by_hand, "poisson")
    assert (
        len(
            Sketch(frame.columns[:2], categorical={"region": frame["region"].unique()})
            .fit()
            .fields["encoding"]["levels"]["region"]
        )
        == 3
    )
    with pytest.raises(InputError, match="insert rows first"):
        Sketch(["a"], categorical="region").fit()


def test_a_categorys_own_order_gives_the_levels():
    order = ["north", "south", "east", "west"]
    for frame in (
        FRAME.astype({"region": pd.CategoricalDtype(order)}),
        pl.from_pandas(FRAME).cast({"region": pl.Enum(order)}),
    ):
        (sketch := Sketch(["a"], categorical=["region"], loss="poisson")).insert(frame)
        assert [*sketch.fit().coefficients] == ["a", "region=south", "region=east", "region=west"]


def test_rows_without_ids_never_share_one_and_cannot_be_deleted():
    first, second = Sketch(["a"], loss="poisson"), Sketch(["a"], loss="poisson")
    for sketch, rows in ((first, FRAME[:700]), (first, FRAME[:700]), (second, FRAME[700:])):
        sketch.insert(rows)
    (both := first + second).insert(FRAME[:700])
    assert (both.rows, both.fit().exact) == (2900, True)
    with pytest.raises(InputError, match="pass ids="):
        first.delete(FRAME[:1])


def test_a_sample_that_lacks_the_largest_counts_says_so():
    rows = policies("poisson", 100_000)
    assert fitted(rows, "poisson", robust_errors=True).warnings == {}
    rows.loc[0, ["a", "y"]] = 20, 3000
    assert "use --precise" in fitted(rows, "poisson", robust_errors=True).warnings["heavy_tails"]


@pytest.mark.parametrize("count", [1500, 50_000])
def test_counts_show_their_deviance_and_warn_of_overdispersion(count):
    rows, options = policies("poisson", count), {"exposure_field": "years", "offset_field": "o"}
    assert fitted(rows, "poisson", **options).warnings == {}
    rows["y"] *= 9
    model = fitted(rows, "poisson", **options)
    oracle = sm.GLM(rows.y, sm.add_constant(rows[["a", "b"]]), sm.families.Poisson(), rows.o, rows.years).fit()
    deviance, dispersion = re.search(r"Deviance (\S+) on .* dispersion ([\d.]+\d)", model.summary()).groups()
    tolerance = 1e-4 if model.exact else 0.15
    assert float(deviance.replace(",", "")) == pytest.approx(oracle.deviance, rel=tolerance)
    assert float(dispersion) == pytest.approx(oracle.pearson_chi2 / oracle.df_resid, rel=tolerance)
    assert "--robust_errors" in model.warnings["overdispersed"]
    assert "overdispersed" not in fitted(rows, "poisson", robust_errors=True, **options).warnings


@pytest.mark.parametrize("penalty", [{}, {"l2": 0.1}, {"lasso": 0.01}], ids=str)
def test_a_summary_says_that_p_values_leave_out_the_penalty(penalty):
    summary = fitted(policies("squared", 200), "squared", fit=penalty).summary()
    assert ("leave out the penalty" in summary) == bool(penalty)
