"""Advice is pasted, so each piece of it is run here as it is printed."""

import json
import pickle
import re
import shlex

import pandas as pd
import pytest

from sketchfit._base.messages import Option, for_python
from sketchfit._events.spec import EventSpec
from sketchfit._input.records import decode_records
from tests.scenarios import START, rejections, run, snapshots

X, Y = list(range(1, 9)), [0, 1, 0, 0, 1, 0, 1, 1]


@pytest.fixture
def attempt(tmp_path, capsys, caplog):
    def attempt(path, *flags):
        """All that the run says, and its snapshots."""
        out = tmp_path / f"out{len(list(tmp_path.iterdir()))}"
        caplog.clear()
        run("--input", path, "--output", out, "--label=y", "--features=x", *flags)
        said = "".join(capsys.readouterr()) + caplog.text + "".join(each["reason"] for each in rejections(out))
        return said, list(snapshots(out).values())

    return attempt


def csv(folder, **columns):
    pd.DataFrame({**columns, "x": X, "y": Y}).to_csv(folder / "e.csv", index=False)
    return folder / "e.csv"


@pytest.mark.parametrize(
    ("text", "advice", "start"),
    [
        ("5/1/2024 9:00", r"(--time_format '[^']*') if the month", "2024-05-01T09"),
        ("5/1/2024 9:00", r"(--time_format '[^']*') if the day", "2024-01-05T09"),
        ("05-13-24 9:00:30 PM", r"pass (--time_format '[^']*')", "2024-05-13T21"),
        ("13/05/2024", r"pass (--time_format '[^']*')", "2024-05-13T00"),
        ("5/1/2024 9:00 UTC", r"(--time_format '[^']*') if the month", "2024-05-01T09"),
        ("2024050110", r"pass (--time_format '[^']*')", "2024-05-01T10"),
        ("2405011030", r"pass (--time_format '[^']*')", "2024-05-01T10"),
        ("20240501103000", r"pass (--time_format '[^']*')", "2024-05-01T10"),
        ("20240501", r"pass (--time_format '[^']*')", "2024-05-01T00"),
        ("2024-05-01 09:00:00 EDT", r"(--timezone) whose .*? such as ([\w/]+/[A-Z]\w+?k)", "2024-05-01T13"),
    ],
)
def test_a_time_that_is_refused_is_read_with_the_advice(text, advice, start, attempt, tmp_path):
    path, flags = csv(tmp_path, ts=text), ["--time_field=ts", "--window=1h"]
    said, none = attempt(path, *flags)
    _, (model,) = attempt(path, *flags, *shlex.split(" ".join(re.search(advice, said).groups())))
    assert (none, model["window"]["start"][:13], model["rows"]) == ([], start, 8)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
@pytest.mark.parametrize(
    ("name", "live", "gone"),
    [
        ("_fivetran_deleted", False, True),
        ("isDeleted", 0, 1),
        ("_ab_cdc_deleted_at", None, "2024-05-01T10:00:00Z"),
        ("event type", "order.created", "order.deleted"),
        ("operation", "I", "D"),
        ("sign", 1, -1),
    ],
)
def test_a_mark_of_deletion_is_named_and_its_advice_works(name, live, gone, suffix, attempt, tmp_path):
    rows = [{"id": x, "x": x, "y": y, name: live} for x, y in zip(X, Y, strict=True)]
    frame, path = pd.DataFrame([*rows, rows[0] | {name: gone}]), tmp_path / f"e.{suffix}"
    writers = {"csv": frame.to_csv, "parquet": frame.to_parquet}
    writers.get(suffix, lambda path, index: frame.to_json(path, orient="records", lines=True))(path, index=False)
    advice = re.search(rf"'{name}' looks like a mark of deletion.*?: pass (.*?),", attempt(path)[0])[1]
    said, (model,) = attempt(path, *shlex.split(advice))
    assert (model["rows"], model["warnings"], "looks like" in said) == (7, [], False)
    assert "looks like" not in attempt(path, "--op_field=")[0]


def test_a_mark_that_only_a_late_event_has(attempt, tmp_path):
    rows = [{"id": n, "x": n, "y": n % 2, "type": "D", "note": "do not delete" * (n == 9)} for n in range(2000)]
    path = tmp_path / "e.jsonl"
    path.write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    assert "looks like" not in attempt(path)[0]
    path.write_text("".join(f"{json.dumps(row)}\n" for row in [*rows, rows[0] | {"meta": {"DELETED": True}}]))
    assert "'meta.DELETED' looks like" in attempt(path)[0]


def test_an_id_that_rows_share(attempt, tmp_path):
    _, (right,) = attempt(csv(tmp_path))
    said, (wrong,) = attempt(path := csv(tmp_path, id=[1, 2] * 4))
    assert "Taking 'id'" in said and "Warning duplicate_ids, in 1 snapshot: ids inserted more than once: 2;" in said
    _, (model,) = attempt(path, *shlex.split(re.search(r"pass (--id_field '')", said)[1]))
    assert model["coefficients"] == pytest.approx(right["coefficients"]) != wrong["coefficients"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,0\n2,1\n", "name its 2 columns with --header"),
        ("I,1,0\nI,2,1\n", "name its 3 columns with --header"),
        ("-1 1:1 5:0.5\n1 2:2\n", "libsvm"),
        ("-1 |f x:1\n1 |f x:2\n", "Vowpal Wabbit"),
        ('{"x":{"0":1,"1":2},"y":{"0":0,"1":1}}', "orient='records'"),
        ('{"columns":["x","y"],"data":[[1,0]]}', "orient='records'"),
        ('{"topic":"t","offset":0,"payload":"{\\"x\\":1}"}', "kcat"),
        ('{"schema":null,"payload":{"x":1,"y":0}}', "did you mean 'payload.y'"),
    ],
)
def test_a_layout_that_is_not_read_is_named(text, cause, attempt, tmp_path):
    (path := tmp_path / "e.txt").write_text(text)
    assert cause in attempt(path)[0]


@pytest.mark.parametrize(
    ("text", "flags", "keys"),
    [
        ('k,x,y\n"5\\" pipe",1,0\n"a\\\\b",2,1\n', [], ['5" pipe', "a\\b"]),  # Spark
        ('k,x,y\n"C:\\dir\\",1,0\n"say ""hi""",2,1\n', [], ["C:\\dir\\", 'say "hi"']),
        ("k,x,y\na\\,b,1,0\nc,2,1\n", [], ["a,b", "c"]),  # MySQL
        ("'k','x','y'\n'it''s, so',1,0\n'b',2,1\n", [], ["b", "it's, so"]),
        ("k,x,y\n'tis,1,0\nboys',2,1\n", [], ["'tis", "boys'"]),
        ('k\tx\ty\n"a\t1\t0\nb\t2\t1\n', ["--quoting=none"], ['"a', "b"]),
        ('"k" "x" "y"\n"1" "a" 1 0\n"2" "b" 2 1\n', [], ["a", "b"]),  # R
        ("I,a,1,0\nI,b,2,1\n", ["--header=op,k,x,y"], ["a", "b"]),  # AWS DMS
    ],
)
def test_other_writers_text(text, flags, keys, attempt, tmp_path):
    (path := tmp_path / "e.csv").write_text(text)
    said, models = attempt(path, "--key_field=k", *flags)
    assert sorted((model["key"], model["rows"]) for model in models) == [(key, 1) for key in keys], said


def test_a_backslash_beyond_the_files_head(attempt, tmp_path):
    (path := tmp_path / "e.csv").write_text("k,x,y\n" + "plain,1,0\nplain,2,1\n" * 20_000 + '"5\\" pipe",1,0\n')
    advice = re.search(r"pass (--quoting \w+?slash)", attempt(path)[0])[1]
    assert attempt(path, *advice.split())[1][0]["rows"] == 40_001


@pytest.mark.parametrize(
    "fields",
    [
        {"x": None},
        {"x": "1,234"},
        {"x": "1,5"},
        {"x": "AQI="},
        {"x": b"\xff"},
        {"y": "maybe"},
        {"id": None},
        {"op": "update"},
        {"op": "true"},
        {"op": "sold"},
        {"op": "delete", "x": None},
        {"kind": "c"},
        *({"ts": ts} for ts in ("01/02/2024", "soon", "2024-05-01 10:00 EDT", 17, 2024050110)),
    ],
    ids=str,
)
def test_advice_names_flags_to_the_command_and_arguments_to_python(fields):
    spec = EventSpec(label="y", features=["x"], time_field="ts", categorical={"kind": ["a", "b"]})
    (bad,) = decode_records([{"id": 1, "x": 1, "y": 1, "ts": START, "kind": "a"} | fields], spec).rejections
    reason = pickle.loads(pickle.dumps(bad.reason))
    options = [part for part in reason.parts if isinstance(part, Option)]
    assert options and all(str(each) in reason and f"`{each.in_python}`" in for_python(reason) for each in options)
    assert "--" not in for_python(reason)
