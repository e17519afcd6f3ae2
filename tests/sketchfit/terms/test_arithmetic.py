"""Generated terms beside plain Python and DuckDB, and the texts that could be read in two ways."""

import random
import re
import warnings

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sketchfit import InputError, ModelWarning, Sketch
from sketchfit.beam import EventSpec
from tests.expressions import EXTREME, NESTINGS, ORDINARY, expected, expression, model_of, nested, rows_of
from tests.sketchfit.input.reading import from_file, from_topic, write

ROWS = [{"id": n, "a": a, "b": b, "y": n % 2} for n, (a, b) in enumerate([(2, 3), (0.5, 3), (4, 0.25), (3, 3)])]


def in_duckdb(model, table):
    query = f"SELECT {model.to_sql()} FROM (SELECT *, row_number() OVER () AS place FROM rows) ORDER BY place"
    return np.array([value for (value,) in duckdb.from_arrow(table).query("rows", query).fetchall()], float)


@pytest.mark.parametrize("seed", range(4))
def test_generated_terms_agree_with_python_and_between_records_arrow_and_sql(seed):
    rng, compared = random.Random(seed), 0
    table = pa.Table.from_pylist(rows := rows_of(rng, ORDINARY, 40) + rows_of(rng, ORDINARY + EXTREME, 20))
    for number in range(40):
        term = expression(rng, rng.randint(1, 4))
        (values, is_stable), model = expected(term, rows), model_of([term.text])
        found = model.predict(rows, invalid="nan")
        assert found[is_stable] == pytest.approx(values[is_stable], rel=1e-9, abs=1e-9, nan_ok=True), term.text
        assert np.array_equal(model.predict(table, invalid="nan"), found, equal_nan=True), term.text
        if not re.search(r"log|\^|\*\*", term.text):
            assert np.array_equal(found, values, equal_nan=True), term.text
        if number % 4 == 0:
            in_sql = in_duckdb(model, table)[is_stable]
            assert in_sql == pytest.approx(values[is_stable], rel=1e-9, abs=1e-9, nan_ok=True), term.text
        compared += np.isfinite(values[is_stable]).sum()
    assert compared > 40 * len(rows) / 2


@pytest.mark.parametrize("form", NESTINGS)
def test_sql_grows_linearly(form):
    for outer in ("{}", "spline({},0,1,2)", "bins({},0.3,1)"):
        small, middle, large = (len(model_of([outer.format(nested(form, n))]).to_sql()) for n in (6, 12, 18))
        assert large - middle < 1.5 * (middle - small) and large < 50_000
    table, model = pa.Table.from_pylist(ROWS), model_of([f"spline({nested(form, 5)},0,1,2)"])
    assert in_duckdb(model, table) == pytest.approx(model.predict(table))


def test_a_long_product_has_short_sql():
    assert len(model_of(["*".join(f"bins(a,{n})*b" for n in range(15))]).to_sql()) < 100_000


@pytest.mark.parametrize(
    ("text", "values", "other", "other_values"),
    [
        ("a*b>1", [2, 0.5, 0, 3], "(a*b)>1", [1, 1, 0, 1]),
        ("a>1*b", [3, 0, 0.25, 3], "a>(1*b)", [0, 0, 1, 0]),
        ("a==b", [0, 0, 0, 0], "(a-b)==0", [0, 0, 0, 1]),
        ("a!=b", [1, 1, 1, 1], "(a-b)!=0", [1, 1, 1, 0]),
        ("a^2^3", [64, 1 / 64, 4096, 729], "a^(2^3)", [256, 1 / 256, 65536, 6561]),
    ],
)
def test_an_unusual_reading_is_kept_with_a_warning_that_shows_the_other(text, values, other, other_values):
    for make in (lambda: Sketch([text]), lambda: EventSpec(label="y", features=[text])):
        with pytest.warns(ModelWarning, match=re.escape(other)):
            make()
    assert model_of([text]).predict(ROWS).tolist() == values
    with warnings.catch_warnings(action="error"):
        assert [row[0] for row in from_topic(ROWS, features=[other]).features] == other_values


def test_terms_that_are_in_no_doubt_get_no_warning():
    texts = ["shop=='web'", "a*(b>1)", "(a>1)*b", "a*shop=='web'", "flag==true", "a+b>1", "a>-1", "log(a)^2>1", "a*b^2"]
    with warnings.catch_warnings(action="error"):
        Sketch([*texts, "price-usd", "Unit Price", "size (m)", "2024", "a*b*a", "(a)==(b)"], missing="zero")


def test_division_by_zero_is_outside_the_domain():
    outcome = from_topic([{"a": 1, "b": 0, "y": 1}, {"a": 1, "y": 1}], features=["log(a/b+1)"], missing="zero")
    assert (outcome.codes, outcome.features) == (["outside_domain"], [(0,)])
    assert "'a/b' needs b != 0" in outcome.rejections[0].reason


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a^101", "exponent 101 is beyond the limit of ±100"),
        ("spline(a,n=1000)", "n must be from 3 to the limit of 999"),
        (nested("sqrt({})", 22), "nested beyond the limit of 20"),
        ("+".join("ab" * 60), "limit of 100 operators"),
        ("spline(a,0,1e-200,2e-200)", "knots of .* are too close together"),
        ("log(a+)", r"a name or a number is missing before '\)'"),
        ("log(a+1", "a closing bracket is missing"),
        ("clip(a+b,1)", r"written as clip\(NAME,LOW,HIGH\)"),
        ("spline(a,1,2,3)+b", "spline makes several columns"),
    ],
)
@pytest.mark.filterwarnings("ignore::sketchfit.ModelWarning")
def test_a_limit_or_a_malformed_term_is_refused_by_name_whatever_missing_is(text, cause, tmp_path):
    for missing in ("reject", "zero"):
        for rows in (ROWS, pd.DataFrame(ROWS)):
            with pytest.raises(InputError, match=cause):
                Sketch([text], loss="squared", missing=missing).insert(rows)
        with pytest.raises(InputError, match=cause) as refusal:
            from_file(write(tmp_path / "rows.jsonl", ROWS), features=[text], missing=missing)
        assert "has no column" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lgo(a)+1", "no function 'lgo'"),
        ("a%2", "no operator '%'"),
        ("a+*b", "a name or a number is missing"),
        ("a^b", "exponent must be a number"),
        ("0<a<1", "comparisons do not chain"),
        ("y/a", "label 'y' cannot be part of a feature"),
    ],
)
def test_a_doubtful_name_never_becomes_zeros_in_silence(text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        Sketch([text], loss="squared").insert(ROWS)
    assert "zero" not in str(refusal.value)
    with pytest.warns(ModelWarning, match=cause):
        Sketch([text], loss="squared", missing="zero").insert(ROWS)
    with pytest.warns(ModelWarning, match=cause):
        EventSpec(label="y", features=[text], missing="zero")
    with warnings.catch_warnings(action="error"):
        Sketch([text], loss="squared", missing="zero").insert([row | {text: 1} for row in ROWS])


def test_a_misspelt_operand_is_named_and_zeros_are_not_advised():
    with pytest.raises(InputError, match=r"'log\(aa\+1\)' is missing, because there is no 'aa'$"):
        Sketch(["log(aa+1)"], loss="squared").insert(ROWS)


@pytest.mark.parametrize(
    ("text", "value"),
    [("price-usd", 5), ("km/h^2", 49), ("a*price-usd", 10), ("log1p(km/h)>2", 1), ("(price-usd)/a", 2.5), ("7*a", 6)],
)
def test_columns_with_operators_in_their_names_win(text, value, tmp_path):
    row = {"id": 1, "price-usd": 5, "km/h": 7, "7": 3, "a": 2, "price": 100, "usd": 1, "km": 9, "h": 9, "y": 1}
    path = write(tmp_path / "rows.jsonl", [row])
    assert from_topic([row], features=[text]).features == from_file(path, features=[text]).features == [(value,)]


@pytest.mark.filterwarnings("ignore:'y-1' is not a valid term")  # an EventSpec has seen no columns
def test_a_column_of_a_file_or_a_table_is_never_computed_where_it_is_null(tmp_path):
    path = write(tmp_path / "lags.csv", "y,t,t-1,y-1,op-code,Km/H\n1,5,,,1,4\n0,6,5,1,1,4\n")
    features = ["t-1", "y-1", "op-code", "2*Km/H"]
    assert from_file(path, features=features, missing="zero").features == [(0, 0, 1, 8), (5, 1, 1, 8)]
    assert from_file(path, features=[], missing="zero").features == [(5, 0, 0, 1, 4), (6, 5, 1, 1, 4)]
    (sketch := Sketch(features, loss="squared", missing="zero")).insert(frame := pd.read_csv(path))
    assert sketch.fit(l2=1).encode(frame).tolist() == [[0, 0, 1, 8], [5, 1, 1, 8]]


def test_a_name_finds_another_spelling_but_arithmetic_does_not(tmp_path):
    path = write(tmp_path / "rows.csv", "y,x,x1,Price USD\n1,5,9,7\n")
    assert from_file(path, features=["x-1", "-x", "price-usd"]).features == [(4, -5, 7)]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("price-usd", "no column 'price-usd' .*nor has it 'price', 'usd'.*did you mean 'price-eur'"),
        ("price-usd*a", "no column 'price-usd' "),
        ("a/bb", "no column 'bb' "),
        ("Unit Price", r"no column 'Unit Price' \(it has [^;]*$"),
    ],
)
def test_a_missing_column_is_named(text, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint):
        from_file(write(tmp_path / "rows.csv", "y,a,price-eur\n1,2,3\n"), features=[text])


def test_a_text_in_a_field_does_not_spoil_a_sparse_name_that_holds_it():
    events = [{"user": "ann", "user-age": 30, "y": 1}, {"user": "bob", "y": 1}]
    assert from_topic(events, features=["user-age"], missing="zero").features == [(30,), (0,)]


def test_an_add_cannot_change_one_operand():
    adds = [{"op": "add", "id": 1, "z": 1, "y": 1} | more for more in ({}, {"a": 1}, {"a+b": 2}, {"c": 1})]
    outcome = from_topic(adds, features=["z", "a+b"], label="c-d", logistic=False)
    assert (outcome.features, outcome.codes) == ([(1, 0), (1, 2)], ["bad_op", "bad_op"])


@pytest.mark.parametrize(
    ("features", "lacking"),
    [
        (["shop*x"], ["x"]),
        (["shop*x", "x"], []),
        (["x*shop", "spline(x,1,2,3)"], []),
        (["shop*kind"], []),  # each category is a feature in any case
        (["spline(x,1,2,3)*shop"], ["spline(x,1,2,3)"]),
        (["bins(x,1)*shop"], ["bins(x,1)"]),
        (["bins(x,1)*z"], ["z"]),
        (["shop*kind*x", "x", "x*kind"], ["shop*x"]),
        (["shop*(x+z)", "x+z"], []),
    ],
)
def test_a_product_without_its_main_effect_warns(features, lacking):
    with warnings.catch_warnings(record=True, action="always") as found:
        Sketch(features, categorical={"shop": ["web", "app"], "kind": ["p", "q"]})
    assert [re.search("add (.*) to the features", str(each.message))[1] for each in found] == lacking


@pytest.mark.parametrize("term", ["1e-3*a", "a*1e-3", "a*0.1E-2"])
def test_a_number_with_a_negative_exponent_is_no_name(term):
    (sketch := Sketch([term], loss="squared")).insert([{"a": 1000 * at, "y": 2 * at} for at in range(3)])
    assert sketch.fit().coefficients[term] == pytest.approx(2)
