"""Terms, beside NumPy, pandas and patsy."""

import math
from decimal import Decimal, getcontext

import numpy as np
import pandas as pd
import patsy
import pytest

from sketchfit._base import elementary
from sketchfit._base.errors import InputError
from sketchfit.features import feature_matrix
from tests.sketchfit.input.reading import from_records, from_topic, spec_of

RNG = np.random.default_rng(0)
TIMES = pd.Series(pd.to_datetime(RNG.integers(1_700_000_000, 1_740_000_000, 300), unit="s", utc=True))
LOCAL = TIMES.dt.tz_convert("Australia/Lord_Howe").dt
ROWS = pd.DataFrame({"id": range(300), "x": RNG.lognormal(size=300), "z": RNG.normal(size=300), "y": 1, "ts": TIMES})
ROWS = ROWS.assign(c=RNG.choice(["p", "q", "r"], 300), d=RNG.choice(["s", "t"], 300))
X, Z = ROWS.x, ROWS.z
OPTIONS = {
    "categorical": {"c": ["p", "q", "r"], "d": ["s", "t"], "weekday(ts)": range(7)},
    "timezone": "Australia/Lord_Howe",
}


def encoded(term, rows=ROWS, **options):
    spec = spec_of(features=[term], **OPTIONS | options)
    own, outcome = spec.feature_encoding.slices[0], from_records(rows, features=[term], **OPTIONS | options)
    matrix = np.array(outcome.features)
    assert np.array_equal(feature_matrix(rows.to_dict("records"), spec.feature_encoding)[0], matrix)
    return dict(zip(spec.feature_names[own], matrix[:, own].T, strict=True))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("log(x)", np.log(X)),
        ("log1p(x)", np.log1p(X)),
        ("sqrt( x )", np.sqrt(X)),
        ("z^3", Z**3),
        ("z**-2", Z**-2),
        ("x^0.3", X**0.3),
        ("clip(z,-1,0.5)", Z.clip(-1, 0.5)),
        ("log(clip(z,0.1,inf))^2*z", np.log(Z.clip(0.1)) ** 2 * Z),
        ("z>=0.5", Z >= 0.5),
        ("(z<0)*x", (Z < 0) * X),
        ("c!='Q'", ROWS.c != "q"),
        ("hour(ts)", LOCAL.hour),
        ("month(ts)>6", LOCAL.month > 6),
        ("c*x", {f"c={level}*x": (ROWS.c == level) * X for level in "qr"}),
        ("d*c", {f"d=t*c={level}": (ROWS.d == "t") & (ROWS.c == level) for level in "qr"}),
        ("weekday(ts)", {f"weekday(ts)={day}": LOCAL.day_of_week == day for day in range(1, 7)}),
        ("bins(z,0,1.5)", {"bins(z,0,1.5)=[0,1.5)": Z.between(0, 1.5), "bins(z,0,1.5)=[1.5,inf)": Z >= 1.5}),
    ],
)
def test_values_and_names(term, expected):
    expected, found = expected if isinstance(expected, dict) else {term: expected}, encoded(term)
    assert list(found) == list(expected)
    assert np.array([*found.values()]) == pytest.approx(np.array([*expected.values()], float), rel=1e-14)


def test_a_spline_spans_what_patsys_natural_one_does():
    ours = np.column_stack([np.ones(300), *encoded("spline(z,-1,0,0.3,1)").values()])
    theirs = np.asarray(patsy.dmatrix("cr(z, knots=[0, 0.3], lower_bound=-1, upper_bound=1) - 1", ROWS))
    assert ours.shape == theirs.shape
    assert ours @ np.linalg.lstsq(ours, theirs)[0] == pytest.approx(theirs, abs=1e-10)


def test_logarithms_are_accurate_and_use_no_c_library(monkeypatch):
    values, getcontext().prec = np.append(np.exp(RNG.uniform(-700, 34, 500)), [1, 1 + 1e-12, 5e-324]), 60
    logs, powers = (
        [float(own(Decimal(each))) for each in values.tolist()] for own in (Decimal.ln, lambda x: x ** Decimal("0.25"))
    )
    small = RNG.normal(size=99) * 1e-9
    expected = np.log1p(small)
    for module in (np, math):
        for name in ("log", "log1p", "log2", "exp", "pow", "power"):
            monkeypatch.delattr(module, name, raising=False)
    found = elementary.log(values), elementary.log1p(small), elementary.power(values, 0.25)
    monkeypatch.undo()
    for ours, theirs, rel in zip(found, (logs, expected, powers), (5e-16, 5e-16, 1e-13), strict=True):
        assert ours == pytest.approx(theirs, rel=rel, abs=0)


@pytest.mark.parametrize("term", ["log(x)", "x>2", "x^2", "hour(x)", "log(x)*z", "a*(b", "__import__('os')", "x^y"])
def test_a_field_of_that_very_name_wins(term):
    outcome = from_topic([{term: 7, "x": -1, "z": 1, "y": 1}, {"y": 1}], features=[term])
    assert (outcome.features, outcome.codes) == ([(7,)], ["missing_value"])


@pytest.mark.parametrize(
    ("term", "value"), [("log(x)", 0), ("log1p(x)", -1), ("sqrt(x)", -2), ("x^-1", 0), ("x^1.5", -1)]
)
def test_a_value_outside_the_domain_is_rejected_by_name(term, value):
    outcome = from_topic([{"x": value, "y": 1}, {"x": 4, "y": 1}, {"y": 1}], features=[term], missing="zero")
    assert (outcome.codes, len(outcome.rows), outcome.features[1]) == (["outside_domain"], 2, (0,))
    assert f"{term!r} needs x" in outcome.rejections[0].reason


def test_missing_values_get_an_indicator():
    events = [
        {"x": 1, "c": "q", "y": 1},
        {"c": "p", "y": 1},
        {"x": 1, "c": "n/a", "y": 1},
        {"op": "add", "id": 1, "x": 1, "y": 1},
    ]
    options = {"features": ["log1p(x)"], "categorical": {"c": ["p", "q"]}, "missing": "indicator"}
    assert spec_of(**options).feature_names == ("log1p(x)", "missing(log1p(x))", "c=q", "missing(c)")
    outcome = from_topic(events, **options)
    assert (np.round(outcome.features, 2).tolist(), outcome.codes) == (
        [[0.69, 0, 1, 0], [0, 1, 0, 0], [0.69, 0, 0, 1]],
        ["bad_op"],
    )


def test_an_add_changes_only_a_plain_field():
    add = {"op": "add", "id": 1, "y": 1, "ts": "2024-05-01T10:00Z"}
    outcome = from_topic([add | {"z": 2}, add | {"x": 2}], features=["z", "log(x)", "hour(ts)"], time_field="ts")
    assert (outcome.features, outcome.codes) == ([(2, 0, 0)], ["bad_op"])


def test_a_label_may_be_a_term():
    events = [{"x": 1, "delay": 20}, {"x": 1, "delay": 15}, {"x": 1}, {"x": 1, "delay>15": "yes"}]
    outcome = from_topic(events, label="delay>15")
    assert ([row.target for row in outcome.rows], outcome.codes) == ([1, 0, 1], ["missing_value"])
    assert from_topic(events[:1], label="sqrt(delay)", logistic=False).rows[0].target == 20**0.5


def test_a_term_that_is_miswritten_says_how_to_write_it():
    assert "clip(NAME,LOW,HIGH)" in from_topic([{"x": 1, "y": 1}], features=["clip(x,1)"]).rejections[0].reason
    with pytest.raises(InputError, match="only a run on files can find the knots"):
        from_topic([], features=["spline(x)"])
