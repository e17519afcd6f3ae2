"""A model's SQL gives what `predict` does, on the file that it was fitted on, whatever its names and types."""

import datetime as dt
import decimal
import json
import random
import unicodedata
import uuid

import duckdb
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from tests.scenarios import run, write_events

NOON = dt.datetime(2024, 5, 1, 12)
TIMES = [NOON, NOON + dt.timedelta(milliseconds=1500), NOON + dt.timedelta(days=1)]
KINDS = [
    pa.array([1, -2, 30]),
    pa.array([1.0, 2.5, 1e-7]),
    pa.array([0.1, 2, 1e20], pa.float32()),
    pa.array([True, False]),
    pa.array(["web", "O'Neil\\", 'a,"b"']),
    pa.array([unicodedata.normalize("NFD", "Zürich"), "Straße", "ÉCOLE"]),
    pa.array(["007", "7", "x"]),
    pa.array(["1.50", "2.00", "10.25"]),
    pa.array(["yes", "no"]),
    pa.array(["True", "False"]),
    pa.array(["b", "a", "c"]).dictionary_encode(),
    pa.array([str(uuid.UUID(int=number)) for number in range(3)]),
    pa.array(map(decimal.Decimal, ["1.00", "1.50", "20.25"])),
    pa.array([time.date() for time in TIMES[1:]]),
    pa.array([time.time() for time in TIMES[:2]]),
    pa.array(TIMES),
    pa.array(TIMES, pa.timestamp("ns", "Asia/Tokyo")),
]
NAMES = [("x", "x"), ("Unit Price", "unit_price"), ('a "b"', 'a "b"'), ("Sepal.Length", "Sepal.Length"), ("p*q", "p*q")]
NESTINGS = [
    (lambda column: pa.StructArray.from_arrays([column], ["in ner"]), ".in ner"),
    (lambda column: pa.ListArray.from_arrays(range(len(column) + 1), column), ".0"),
    (lambda column: pa.MapArray.from_arrays(range(len(column) + 1), ["k"] * len(column), column), ".k"),
]


def saved(table, path):
    if path.suffix == ".parquet":
        pq.write_table(table, path)
    elif path.suffix == ".csv":
        pyarrow.csv.write_csv(table, path)
    else:
        path.write_text("".join(f"{json.dumps(row, default=str)}\n" for row in table.to_pylist()))
    return path


def assert_sql_predicts(path, out, *flags):
    sql, scores = out / "model.sql", out.with_suffix(".jsonl")
    assert run("--input", path, "--output", out, "--loss=squared", "--label=y", "--min_level_rows=1", *flags) == 0
    assert run("show", out, "--format=sql", "--output", sql) == 0
    assert run("predict", out, "--input", path, "--output", scores) == 0
    expected = [json.loads(line)["prediction"] for line in scores.read_text().splitlines()]
    (database := duckdb.connect()).sql("SET TimeZone = 'America/New_York'")
    found = [value for (value,) in database.sql(f"SELECT {sql.read_text()} FROM '{path}'").fetchall()]
    assert found == pytest.approx(expected, abs=1e-9), sql.read_text()
    return expected


def check(seed, end, folder):
    """Each kind is a key with one seed, and a level with another."""
    rng, table, named = random.Random(seed), {}, {}

    def column(role, name, option, values):
        if end != "csv" and rng.random() < 0.4 and "*" not in name and not pa.types.is_dictionary(values.type):
            nest, step = rng.choice(NESTINGS[: 2 + (end == "parquet")])
            values, option = nest(values), name + step
        table[name], named[role] = values, option

    def drawn(values, nulls=0):
        return values.take(pa.array([None if rng.random() < nulls else rng.randrange(len(values)) for _ in range(90)]))

    column("x", *rng.choice(NAMES), drawn(pa.array([*map(float, range(9)), *[float("nan")] * (end != "json")]), 0.05))
    column("key", *rng.choice([("Shop Id", "shop_id"), ("select", "select")]), drawn(KINDS[seed % len(KINDS)], 0.05))
    column("level", *rng.choice([("Kind", "kind"), ("k'nd", "k'nd")]), drawn(KINDS[(seed + 5) % len(KINDS)], 0.05))
    table |= {"region": drawn(pa.array(["north", "a,b"])), "y": pa.array([rng.random() for _ in range(90)])}
    flags = [
        f"--features={named['x']}",
        f"--categorical={named['level']}",
        f"--missing={rng.choice(['zero', 'reject'])}",
    ]
    flags.append(f"--key_field={named['key']}{rng.choice(['', ',region'])}")
    expected = assert_sql_predicts(saved(pa.table(table), folder / f"in.{end}"), folder / "out", *flags)
    assert len(set(expected)) > 20


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_parquet(seed, tmp_path):
    check(seed, "parquet", tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("end", ["csv", "json"])
@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_text(seed, end, tmp_path):
    check(seed, end, tmp_path)


def test_numbers_as_a_spreadsheet_writes_them(tmp_path):
    path = write_events(tmp_path / "in.csv", ["y;x;z", "1;1.299,5;1", "2;n/a;4", "4;12,25;2", "3;7;NA", "5;0,5;9"])
    assert None not in assert_sql_predicts(path, tmp_path / "out", "--features=x,x*z", "--missing=zero")
