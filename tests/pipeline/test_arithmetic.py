"""Arithmetic through the command's doors, what earlier releases began, and the passes that find levels and knots."""

import json
import random

import duckdb
import fastavro
import numpy as np
import pandas as pd
import pytest

import sketchfit
from sketchfit import Sketch
from tests.scenarios import digests, file_digests, rejections, run, run_until, write_events

RNG = np.random.default_rng(0)
ROWS = [
    {"id": n, "ts": "2024-05-01T10:00Z", "shop": ["web", "app"][n % 2]}
    | dict(zip("abcd", RNG.uniform(1, 20, 4).round(1).tolist(), strict=True))
    for n in range(60)
]
TERMS = ["log(a/b+1)", "(a-b)>9", "shop*(b+c)", "b+c", "spline(a-c,-5,0,5)", "-c*a/2"]
ROLES = {"label": "d/(c+1)", "exposure_field": "a+1", "offset_field": "-b/100"}
FLAGS = [f"--features={','.join(TERMS)}", "--categorical=shop=web,app", "--loss=poisson"]
FLAGS += [f"--{name}={text}" for name, text in ROLES.items()]


def fit(folder, rows, *flags):
    """The exit status of a run on these rows, into `folder / "out"`."""
    return run("--input", write_events(folder / "rows.jsonl", rows), "--output", folder / "out", *flags)


def test_files_sketches_predict_and_sql_agree_with_columns_that_pandas_computed(tmp_path):
    assert fit(tmp_path, ROWS, *FLAGS, "--save_sketch") == 0
    model, frame = sketchfit.load(out := tmp_path / "out/all"), pd.DataFrame(ROWS)
    (sketch := Sketch(TERMS, **ROLES, loss="poisson", categorical={"shop": ["web", "app"]})).insert(frame)
    assert (sketch, model.fields["format_version"]) == (Sketch.load(out), 3)

    a, b, c, d = (frame[name] for name in "abcd")
    columns = {"p": np.log(a / b + 1), "q": (a - b) > 9, "r": b + c, "s": a - c, "t": -c * a / 2}
    plain = frame.assign(**columns, y=d / (c + 1), e=a + 1, o=-b / 100)
    roles = {"exposure_field": "e", "offset_field": "o", "categorical": {"shop": ["web", "app"]}}
    (by_hand := Sketch(["p", "q", "shop*r", "r", "spline(s,-5,0,5)", "t"], loss="poisson", **roles)).insert(plain)
    expected, source = by_hand.fit().predict(plain), tmp_path / "rows.jsonl"
    assert run("predict", out.parent, "--input", source, "--output", tmp_path / "scores.csv") == 0
    in_sql = [duckdb.sql(f"SELECT {each.to_sql()} AS p FROM '{source}'").df().p for each in (model, sketch.fit())]
    for found in (model.predict(ROWS), pd.read_csv(tmp_path / "scores.csv").prediction, *in_sql):
        assert np.array(found) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("envelope", [False, True], ids=["plain", "debezium"])
def test_partial_updates_keep_the_other_operands(envelope, tmp_path):
    rng, final = random.Random(0), [dict(row) for row in ROWS]
    changes = [("c", row) for row in ROWS]
    for row in rng.choices(final, k=150):
        changed = {name: round(rng.uniform(1, 20), 1) for name in rng.sample("abcd", rng.randint(0, 3))}
        changes.append(("u", {"id": row["id"], **changed}))
        row |= changed
    unchanged = dict.fromkeys(ROWS[0], "__debezium_unavailable_value")
    events = [
        {
            "op": op,
            "before": None,
            "after": unchanged | row,
            "source": {"connector": "postgresql", "lsn": place + 1, "table": "t"},
        }
        if envelope
        else {"op": {"c": "insert", "u": "update"}[op], **row}
        for place, (op, row) in enumerate(changes)
    ]
    assert file_digests(tmp_path, events, *FLAGS, "--upsert") == file_digests(tmp_path, final, *FLAGS)


def test_a_partial_update_that_divides_by_zero_says_so(tmp_path):
    assert fit(tmp_path, [*ROWS, {"op": "update", "id": 3, "b": 0}], *FLAGS, "--upsert") == 0
    assert [each["code"] for each in rejections(tmp_path / "out")] == ["outside_domain"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a-b", "price-usd"])
def test_a_stream_takes_a_name_or_arithmetic_and_has_the_files_digest(name, mock_topic, tmp_path):
    rows = [row | {"price-usd": row["a"] - row["b"]} for row in ROWS]
    flags = "--label=d", "--loss=squared", f"--features={name}*c", "--time_field=ts", "--window=1h", "--missing=zero"
    updates = [{"op": "update", "id": 1, "c": 2}, {"op": "update", "id": 2, "price-usd": None, "a": None}]
    final = [rows[0], rows[1] | {"c": 2}, rows[2] | {"price-usd": None, "a": None}, *rows[3:]]
    expected = file_digests(tmp_path, final, *flags)
    mock_topic.send([row | {"version": place} for place, row in enumerate([*rows, *updates])])
    stream = ["--input", mock_topic.address, "--output", tmp_path / "live", "--idle_timeout=1s", "--early=1s"]
    run_until(lambda: digests(tmp_path / "live") == expected, *stream, *flags, "--upsert", "--sequence_field=version")
    assert json.loads((tmp_path / "live/run.json").read_text())["format_version"] == 3


@pytest.mark.parametrize(
    ("flags", "versions"),
    [
        (["--label=d", "--features=price-usd,a>0.3"], (2, 1)),
        (["--label=d", "--features=price-usd*a"], (1, 1)),
        (["--label=d-c", "--features=a"], (1, 3)),
        (["--label=d", "--features=a-b"], (3, 3)),
        (["--label=d", "--features=short>0.3"], (3, 3)),
    ],
)
def test_only_what_an_earlier_release_would_misread_gets_a_new_format(flags, versions, tmp_path):
    rows = [row | {"price-usd": row["b"], "short": float(np.float32(row["id"] % 5 / 10))} for row in ROWS]
    assert fit(tmp_path, rows, "--loss=squared", "--save_sketch", *flags) == 0
    with (tmp_path / "out/all/sketch.avro").open("rb") as file:
        assert (fastavro.reader(file).metadata["sketchfit.format_version"] == "4") == (versions[1] == 3)
    stored = (json.loads((tmp_path / "out" / name).read_text()) for name in ("all/model.json", "run.json"))
    assert tuple(each["format_version"] for each in stored) == versions


def test_a_model_of_an_earlier_release_keeps_its_reading_and_a_merge_keeps_either(tmp_path):
    assert (
        fit(tmp_path, ROWS, "--label=d", "--loss=squared", "--features=a+b,c>0.3", "--missing=zero", "--save_sketch")
        == 0
    )
    row = {"a": 1, "b": 2, "c": float(np.float32(0.3))}
    (copied := tmp_path / "copied.avro").write_bytes((tmp_path / "out/all/sketch.avro").read_bytes())
    assert run("merge", copied, "--output", tmp_path / "sum") == 0
    for model in (sketchfit.load(tmp_path / "sum/all"), Sketch.load(copied).fit()):
        assert model.encode(row).tolist() == [[3, 0]]
    earlier = {name: value for name, value in model.fields.items() if name != "reading"} | {"format_version": 2}
    assert sketchfit.Snapshot(earlier).encode(row).tolist() == [[0, 1]]


def test_a_run_tells_its_warnings_about_terms_once(tmp_path, capsys, recwarn):
    flags = "--label=d", "--loss=squared", "--features=a*b>100,shop*c,shop=='a,b'", "--categorical=shop"
    assert fit(tmp_path, ROWS, *flags) == 0
    said = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Warning:")]
    assert len(said) == 2 and "(a*b)>100" in said[0] and "add c to the features" in said[1]
    assert not [each for each in recwarn if each.category is sketchfit.ModelWarning]


@pytest.mark.parametrize("levels", [["web", "app", "store"], ["app", "web", "store"]])
def test_a_product_with_its_main_effect_gives_each_level_its_slope(levels):
    slopes = {"web": 3, "app": 1, "store": 2}
    rows = [{"shop": shop, "items": n, "y": 10 + slope * n} for shop, slope in slopes.items() for n in range(5)]
    (sketch := Sketch(["items", "shop*items"], loss="squared", categorical={"shop": levels})).insert(rows)
    assert sketch.fit().predict([{"shop": "web", "items": n} for n in (1, 10)]) == pytest.approx([13, 40])


@pytest.mark.parametrize("search", ["--categorical=shop", "--categorical=(a-b)>0", "--features=spline(a,n=3)"])
@pytest.mark.parametrize("sound", [0, 1])
def test_a_search_that_finds_too_little_names_the_cause_of_the_rejections(search, sound, tmp_path, capsys):
    rows = [*ROWS[:sound], *(row | {"ts": "03/01/2024"} for row in ROWS[sound:])]
    assert fit(tmp_path, rows, "--label=d", "--loss=squared", "--time_field=ts", "--window=1d", search) == 2
    complaint = capsys.readouterr().err
    assert "'ts'" in complaint and "--time_format" in complaint and "leave it out" not in complaint


def test_a_category_that_is_always_missing_is_blamed_itself(tmp_path, capsys):
    assert fit(tmp_path, [row | {"shop": ""} for row in ROWS], "--label=d", "--loss=squared", "--categorical=shop") == 2
    assert "'shop' is missing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("values", "term", "knots", "note"),
    [
        ([0] * 400 + [*range(1, 101)], "spline(x,n=4)", [6, 36, 66, 96], "80% of the rows have 0"),
        ([0] * 400 + [*range(1, 101)], "bins(x,n=3)", [1, 51], "80% of the rows have 0"),
        ([0] * 300 + [*range(1, 201)], "bins(x,n=4)", [1, 67, 134], "first bin has only one value"),
        ([*range(-200, 0)] + [0] * 300, "bins(x,n=4)", [-75, 0], "fewer than were asked for"),
        ([0] * 300 + [1] * 200 + [2, 3, 4], "spline(x,n=3)", [0, 2, 4], "from the distinct values"),
    ],
)
def test_knots_are_found_where_most_rows_have_one_value(values, term, knots, note, tmp_path, capsys):
    rows = [{"x": x, "y": place % 7} for place, x in enumerate(values)]
    assert fit(tmp_path, rows, "--label=y", "--loss=squared", f"--features={term}") == 0
    assert sketchfit.load(tmp_path / "out/all").fields["encoding"]["knots"][term] == pytest.approx(knots, abs=1)
    assert note in capsys.readouterr().out


def test_a_column_of_two_values_has_no_spline(tmp_path, capsys):
    assert fit(tmp_path, ROWS, "--label=d", "--loss=squared", "--features=spline((a*b)>99)") == 2
    assert "too few distinct values for spline((a*b)>99), only 2" in capsys.readouterr().err
