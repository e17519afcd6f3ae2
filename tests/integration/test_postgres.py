"""A model's SQL gives in PostgreSQL what `predict` gives, and no row fails the query."""

import datetime as dt
import random
import subprocess
import zoneinfo

import numpy as np
import pytest

from tests.expressions import EXTREME, FIELDS, NESTINGS, ORDINARY, expected, expression, model_of, nested, rows_of
from tests.integration.servers import infra

pytestmark = pytest.mark.xdist_group("debezium")  # whose PostgreSQL this is
PSQL = ["psql", "-XAtq", "-v", "ON_ERROR_STOP=1", "-h", "127.0.0.1", "-U", "postgres", "-p", "15432"]


@pytest.fixture(autouse=True, scope="module")
def postgres():
    infra("up", "debezium")


def in_postgres(models, rows, kind="DOUBLE PRECISION"):
    """A line of values for each model, with NaN for NULL."""
    names = [*rows[0]]
    cells = ([f"'{row[name]}'" if row[name] is not None else "NULL" for name in names] for row in rows)
    values = ", ".join(f"({place}, {', '.join(own)})" for place, own in enumerate(cells))
    columns = ", ".join(f'"{name}" {kind}' for name in names)
    queries = "".join(f"SELECT {model.to_sql()} FROM t ORDER BY place;" for model in models)
    script = f"CREATE TEMPORARY TABLE t (place INT, {columns}); INSERT INTO t VALUES {values}; {queries}"
    ended = subprocess.run(PSQL, input=script, capture_output=True, encoding="utf-8")
    assert ended.returncode == 0, ended.stderr
    return np.array([line or "nan" for line in ended.stdout.splitlines()], float).reshape(len(models), len(rows))


def assert_agrees(models, rows, **options):
    for model, found in zip(models, in_postgres(models, rows, **options), strict=True):
        predictions = model.predict(rows, invalid="nan")
        assert found == pytest.approx(predictions, rel=1e-9, abs=1e-12, nan_ok=True), model.fields["encoding"]


@pytest.mark.parametrize("seed", range(5))
def test_generated_terms(seed):
    rng = random.Random(seed)
    rows = rows_of(rng, ORDINARY, 50) + rows_of(rng, ORDINARY + EXTREME, 150)
    terms = [expression(rng, rng.randint(1, 4)) for _ in range(60)]
    for term, found in zip(terms, in_postgres([model_of([term.text]) for term in terms], rows), strict=True):
        values, is_stable = expected(term, rows)
        assert found[is_stable] == pytest.approx(values[is_stable], rel=1e-8, abs=1e-8, nan_ok=True), term.text


@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie", "logistic", "squared"])
def test_no_loss_or_term_overflows_or_underflows(loss):
    rows = [{"a": float(a), "b": float(b)} for a in (*EXTREME, 0, 1, 5e-324, 9999, -9999) for b in (2, 1e-200, -9e14)]
    terms = ["a", "a*b", "a*a*b*b", "a^2", "a^100", "a^-100", "a^-0.5", "b/a", "bins(a,0)*b"]
    models = [model_of([term], coefficient, loss) for term in terms for coefficient in (-0.58, 1e-300)]
    assert_agrees([*models, model_of(["a"], 1, loss, exposure_field="b", offset_field="a/b")], rows)
    assert_agrees([model_of(["spline(a,-1,0,1)*b"], 1e-9, loss)], [row for row in rows if abs(row["a"]) < 1e-9])


def test_a_model_of_categories_alone_does_not_overflow():
    model = model_of([], 9999, "poisson", categorical={"a": ["0", "1"]})
    assert in_postgres([model], [{"a": 0}, {"a": 1}]).tolist() == [[1, np.inf]]


@pytest.mark.parametrize("missing", ["reject", "zero", "indicator"])
def test_deeply_nested_terms(missing):
    rows = [dict.fromkeys(FIELDS[:2], value) for value in (0.25, 2.0, None)]
    outers = ("{}", "spline({},0,1,2)", "bins({},0.3,1)")
    assert_agrees(
        [model_of([outer.format(nested(form, 18))], missing=missing) for form in NESTINGS for outer in outers], rows
    )


def test_a_real_on_a_threshold():
    terms = ["a>0.3", "a>=0.7", "a==0.1", "bins(a,0.1,0.7)", "clip(a,0.3,0.7)"]
    models = [*(model_of([term]) for term in terms), model_of([], categorical={"a": ["*", "0.3"]})]
    assert_agrees(models, [{"a": value} for value in (0.1, 0.3, 0.7)], kind="REAL")


def test_every_zone_has_its_own_clocks():
    times = [dt.datetime(year, month, 1, 0, 30, tzinfo=dt.UTC) for year in (1998, 2024) for month in (1, 4, 7, 10, 11)]
    zones = sorted(zoneinfo.available_timezones() - {"localtime"})
    models = [model_of(["hour(ts)"], timezone=zone) for zone in zones]
    assert_agrees(models, [{"ts": time.isoformat()} for time in times], kind="TIMESTAMPTZ")
