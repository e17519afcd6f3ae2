"""Absorbed effects, against a dummy for each level in statsmodels, and against pyfixest."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from sketchfit import ModelWarning, Sketch, SketchfitError
from sketchfit._sketch import group_tables
from tests.panels import assert_close, numbers_of, panel

SIZES = pytest.mark.parametrize("buckets", [100, 4096])


def sketched(rows, features=("x", "z"), **more):
    sketch = Sketch(features, loss="squared", **{"absorb": "user"} | more)
    sketch.insert(rows)
    return sketch


@SIZES
@pytest.mark.parametrize("weights", [None, "w"])
def test_it_is_the_fit_with_a_dummy_for_each_level(weights, buckets):
    rows = panel(4000, 60)
    sketch = sketched(rows, weight_field=weights, offset_field="e", buckets=buckets)
    sketch.delete(rows[rows.user < 4])
    snapshot, rows = sketch.fit(), rows[rows.user >= 4]
    design, own = rows[["x", "z"]].join(pd.get_dummies(rows.user, dtype=float)), rows.w if weights else 0 * rows.w + 1
    found = sm.GLM(rows.y - rows.e, design, freq_weights=own).fit()
    assert_close(snapshot, (found.params.to_numpy()[:2], found.bse.to_numpy()[:2]), 1e-9, 1e-9)
    assert snapshot.exact and snapshot.fields["absorbed"] == {"field": "user", "levels": 56}
    assert snapshot.intercept == pytest.approx(np.average(found.params[rows.user], weights=own))
    quality, residuals = snapshot.fields["quality"], found.resid_response
    assert quality["loss"] == pytest.approx(np.average(residuals**2, weights=own) / 2)
    absolute = pytest.approx(np.average(residuals.abs(), weights=own)) if buckets > 100 else None
    assert quality["mean_absolute_error"] == absolute
    with pytest.warns(ModelWarning, match="mean effect"):
        assert np.average(snapshot.predict(rows) - rows.y, weights=own) == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("count", "users"), [(3000, 1200), (100_000, 3000), (100_000, 20_000)])
def test_slopes_and_errors_are_those_of_pyfixest(count, users, weights):
    import pyfixest

    rows = panel(count, users)
    for cluster in ((), "user", "town"):
        kinds = {"vcov": {"CRV1": cluster}} if cluster else {"weights_type": "fweights" if weights else "aweights"}
        with warnings.catch_warnings(action="ignore"):
            found = pyfixest.feols("y ~ x + z | user", rows, weights=weights, **{"vcov": "iid"} | kinds)
        snapshot = sketched(rows, weight_field=weights, cluster_field=cluster).fit()
        assert_close(snapshot, (found.coef().to_numpy(), found.se().to_numpy()), 1e-8, 1e-8)
        # Weighted rows that are alone in their level move Student's degrees of freedom a little.
        assert snapshot.conf_int()["z"] == pytest.approx(found.confint().loc["z"].tolist(), abs=1e-4 * found.se()["z"])


@pytest.mark.slow
def test_a_million_levels():
    rng, user = np.random.default_rng(0), np.arange(2_200_000) // 2
    rows = pd.DataFrame({"id": np.arange(len(user)), "user": user, "x": rng.normal(size=len(user)) + user % 7})
    rows["y"] = rows.x + user % 7 + rng.normal(size=len(user))
    x, y = (np.diff(rows[name])[::2] for name in "xy")  # with two rows a level, it is the fit of their differences
    snapshot, found = sketched(rows, ["x"]).fit(), sm.OLS(y, x).fit()
    assert_close(snapshot, (found.params, found.bse), 1e-8, 1e-8)
    assert snapshot.fields["absorbed"]["levels"] == 1_100_000


@SIZES
def test_a_feature_that_the_levels_explain_is_collinear(buckets):
    rows = panel(4000, 200)
    rows = rows.assign(year=(year := 2000.0 + rows.id % 20), age=year - 1950 - rows.user % 37)
    snapshot, plain = (sketched(rows, own, buckets=buckets).fit() for own in (["year", "age", "arm"], ["year"]))
    assert "each value of 'user'" in (message := snapshot.warnings["collinear"]) and message.endswith("age, arm")
    assert np.array(numbers_of(snapshot))[:, :2] == pytest.approx(np.array(numbers_of(plain)))


@SIZES
def test_clusters_that_cut_through_levels_give_no_errors(buckets):
    rows = panel(4000, 600)
    moved = rows.assign(town=rows.town.where(rows.id != 17, -1))
    sketch = sketched(moved, cluster_field="town", buckets=buckets)
    assert "crossed_clusters" in (snapshot := sketch.fit()).warnings and np.isnan(numbers_of(snapshot)[1]).all()
    sketch.delete(moved[17:18])
    assert not (snapshot := sketch.fit()).warnings and np.isfinite(numbers_of(snapshot)[1][1:]).all()


@SIZES
def test_with_clusters_the_mean_effect_has_no_error_and_levels_far_apart_cost_no_digit(buckets):
    rows = panel(4000, 200)
    rows = rows.assign(x=(rows.x * 64).round(), y=(rows.y * 64).round())
    far = rows.assign(x=rows.x + rows.user * 1e10, y=rows.y + rows.user**2 * 1e9)
    near, far = (sketched(each, cluster_field="user", buckets=buckets).fit() for each in (rows, far))
    assert_close(far, [each[1:] for each in numbers_of(near)], 1e-4, 1e-4)
    assert near.standard_errors["intercept"] is None and np.isnan(near.predict_interval(rows[:1], invalid="nan")).all()
    assert near.contrast({"x": 2}).standard_error == pytest.approx(2 * near.standard_errors["x"])


@SIZES
@pytest.mark.parametrize("more", [{}, {"cluster_field": "user"}, {"cluster_field": "user", "absorb": ()}])
def test_rows_of_weight_0_count_for_nothing(more, buckets):
    rows = panel(4000, 1000)
    rows = rows.assign(w=rows.w.round() * (rows.user % 3 > 0))
    ours, theirs = (
        sketched(each, weight_field="w", buckets=buckets, **more).fit() for each in (rows, rows[rows.w > 0])
    )
    assert np.array(numbers_of(ours)) == pytest.approx(np.array(numbers_of(theirs)), nan_ok=True)
    assert ours.fields.get("clusters") == theirs.fields.get("clusters")


def test_weights_that_add_up_to_less_than_the_levels_are_warned_of():
    snapshot = sketched(panel(4000, 1000).assign(w=0.1), weight_field="w").fit()
    assert snapshot.standard_errors["x"] is None and "--cluster_field user" in snapshot.warnings["small_weights"]


def test_too_many_levels_give_no_model(monkeypatch):
    monkeypatch.setattr(group_tables, "MOST_LEVELS", 150)
    snapshot = sketched(panel(4000, 200).rename(columns={"user": "many"}), absorb="many", buckets=100).fit()
    assert snapshot.status == "failed" and "--absorb many" in snapshot.warnings["too_many_levels"]


def test_levels_of_one_row_leave_nothing_to_fit():
    snapshot = sketched(rows := panel(50, 5), absorb="id").fit()
    assert {"few_rows", "collinear"} <= snapshot.warnings.keys() and np.isnan(numbers_of(snapshot)[1]).all()
    (sketch := sketched(rows)).delete(rows)
    assert sketch.fit().status == "empty"


def test_the_rest_is_refused_by_name():
    sketch = sketched(panel(100, 10))
    for options in ({"loss": "l1"}, {"robust_errors": True}, {"standardize": True}):
        with pytest.raises(SketchfitError, match=f"absorb.*{next(iter(options))}"):
            sketch.fit(**options)
    for arguments in ({"loss": "poisson"}, {}, {"loss": "squared", "categorical": {"user": [1, 2]}}):
        with pytest.raises(SketchfitError, match="absorb"):
            Sketch(["x"], absorb="user", **arguments)
