"""Intervals that hold however often they are looked at. `python -m tests.benchmarks.looks` simulates many more."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from sketchfit import InputError, Sketch
from sketchfit._base import anytime
from tests.benchmarks.looks import Experiment, outcomes
from tests.sketchfit.test_inference import FAMILIES, fitted, policies

UNBOUNDED = (-math.inf, math.inf)


def test_the_formula_gives_the_example_of_its_authors():
    """The figures are those of `trt` in the README of their R package, avlm, where n / g gives the least width."""
    best = optimize.minimize_scalar(
        lambda count: anytime.sequential_critical_value(0.05, count, 92), bounds=(500, 50_000)
    )
    assert best.fun * 0.21566 == pytest.approx((2.9918408 - 1.6530529) / 2, rel=1e-4)
    assert anytime.sequential_p_value(10.769, best.x, 92) == pytest.approx(3.19e-14, rel=0.01, abs=0)


@pytest.mark.parametrize(("count", "freedom"), [(60, 58), (3000, 30), (1e4, 1e4), (1e12, 1e12)])
@pytest.mark.parametrize("alpha", [0.5, 0.05])
def test_an_interval_ends_where_the_p_value_is_alpha(alpha, count, freedom):
    size = anytime.sequential_critical_value(alpha, count, freedom)
    assert stats.t.isf(alpha / 2, freedom) < size < math.inf
    assert anytime.sequential_p_value(size, count, freedom) == pytest.approx(alpha)


def assert_is_rare(alarms):
    """If the true rate is at most 5%, this fails in under one run of a thousand."""
    assert alarms.sum() <= stats.binom.isf(0.001, len(alarms), 0.05)


def test_looking_often_is_safe_where_the_ordinary_interval_is_not():
    experiment = Experiment("squared", 5000, first=60, looks=20, flags=30)
    ordinary, sequential = outcomes(experiment, range(4)).any(axis=1)
    assert_is_rare(sequential)
    with pytest.raises(AssertionError):
        assert_is_rare(ordinary)


@pytest.mark.slow
@pytest.mark.parametrize(
    "experiment",
    [
        Experiment("squared", 5000, first=2, looks=100),
        Experiment("logistic", 5000, first=2, rate=0.3, looks=40),
        Experiment("squared", 6000, rate=0.01, treated=0.03, robust_errors=True, looks=50),
        Experiment("squared", 400, treated=0.02, robust_errors=True, looks=50),
    ],
    ids=str,
)
def test_few_rows_and_rare_events_raise_few_false_alarms(experiment):
    assert_is_rare(outcomes(experiment, range(15))[1].any(axis=0))


@pytest.mark.slow
def test_an_effect_is_found():
    assert outcomes(Experiment("logistic", 5000, rate=0.3, effect=6, looks=10), range(5))[1].any(axis=0).mean() > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(("users", "likeness"), [(20, 0), (20, 1), (1000, 1)])
def test_errors_by_user_raise_few_false_alarms(users, likeness):
    experiment = Experiment("squared", 4000, first=2, looks=20, flags=3, treated=0.3, users=users, likeness=likeness)
    assert_is_rare(outcomes(experiment, range(40))[1].any(axis=0))


@pytest.mark.parametrize("loss", FAMILIES)
def test_it_does_not_depend_on_any_unit(loss):
    rows, unit = policies(loss, 2000), 1 if loss in ("logistic", "poisson") else 1000
    other = rows.assign(a=rows.a * 1e-4 + 7, y=rows.y * unit, w=rows.w / 50)
    ours, theirs = (fitted(each, loss, True, weight_field="w").conf_int(sequential=True)["a"] for each in (rows, other))
    assert np.isfinite(ours).all()
    assert np.array(theirs) * 1e-4 / (unit if loss == "squared" else 1) == pytest.approx(ours, rel=1e-6)


@pytest.mark.parametrize("count", [1000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("options", [{}, {"standardize": True, "l2": 1e-9}], ids=["compiled", "general"])
def test_the_balance_of_a_flag_follows_from_its_share(count, options):
    flags = np.arange(count)[:, None] % 10 == 0
    (sketch := Sketch(["x"], loss="squared")).insert(3.0 + 5 * flags, np.random.default_rng(0).normal(size=count))
    found = sketch.fit(robust_errors=True, **options).fields["balance"]["coefficients"]["x"]
    assert found == pytest.approx(4 * 0.1 * 0.9, rel=1e-6 if count == 1000 else 0.2)


@pytest.mark.parametrize("robust", [False, True])
def test_a_contrast_and_the_summary_agree_with_the_intervals(robust):
    model = fitted(policies("logistic"), "logistic", robust)
    (low, high), found = model.conf_int(sequential=True)["a"], model.contrast({"a": 2}, sequential=True)
    assert low < model.conf_int()["a"][0] < model.conf_int()["a"][1] < high
    assert found.conf_int() == pytest.approx((2 * low, 2 * high))
    assert found.conf_int(found.p_value)[0] == pytest.approx(0, abs=1e-9)
    assert f"{low:.5g}" in model.summary(sequential=True) and "sequential" not in model.summary()


def test_too_few_rows_or_events_leave_it_unbounded():
    few, quiet = policies("squared", 10), policies("squared", 1000).assign(y=0)
    for rows in few, quiet, quiet.assign(y=np.arange(1000) < 3):
        model = fitted(rows, "squared")
        assert model.conf_int(sequential=True)["a"] == UNBOUNDED
        assert "unbounded" in model.summary(sequential=True)


def test_a_snapshot_of_an_earlier_release_has_it_unless_its_errors_are_robust():
    classical, robust = (fitted(policies("squared"), "squared", each) for each in (False, True))
    expected = classical.conf_int(sequential=True)
    for each in classical, robust:
        del each.fields["balance"], each.fields["covariance"]
    assert classical.conf_int(sequential=True) == expected
    with pytest.raises(InputError, match="fit the window again"):
        robust.conf_int(sequential=True)
