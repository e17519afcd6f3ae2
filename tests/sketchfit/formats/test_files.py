"""Files as people and programs save them."""

import bz2
import gzip
import json
import os
import pickle
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchfit._base.errors import InputError
from sketchfit._formats.files import text
from sketchfit._input.files.contents import read_messages, read_records
from sketchfit._input.files.plan import plan_files
from sketchfit._input.files.splits import read_split
from tests.sketchfit.input.reading import Row, from_file, id_of, spec_of, write

OPTIONS = {"features": ["größe", "unit_price"], "key_field": "city"}
ROWS = [Row(id_of(1), 1, (-0.5, 1234.5), 1, key="Zürich"), Row(id_of(2), 1, (2, 7.25), 0, key="São Paulo")]
CSV = "id,city,größe,unit_price,y\n1,Zürich,-0.5,1234.5,1\n2,São Paulo,2,7.25,0\n"
EVENTS = [
    {"id": 1, "city": "Zürich", "größe": -0.5, "unit_price": 1234.5, "y": 1},
    {"id": 2, "city": "São Paulo", "größe": 2, "unit_price": 7.25, "y": 0},
]
LINES = "".join(json.dumps(event, ensure_ascii=False) + "\n" for event in EVENTS)
ARRAY = json.dumps(EVENTS, indent=2)
GERMAN = CSV.replace(",", ";").replace(".", ",").replace("1234", "1.234")

SAVED = {
    "as it is": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "two byte-order marks": lambda text: f"\ufeff{text}".encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n  \n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in two members": lambda text: gzip.compress(text.encode()[:40]) + gzip.compress(text.encode()[40:]),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
    "bzip2 of utf-16": lambda text: bz2.compress(text.encode("utf-16")),
}
SPELT = {
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands": CSV.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + GERMAN,
    "titles": 'Prices, "2024\n,,,,\nlabel,y\n\n' + CSV,
    "header case": CSV.replace("id,city,größe,unit_price,y", "ID, City ,GRÖSSE,Unit Price,Y"),
    "spaces": CSV.replace(",", " , "),
    "quotes": "".join('"' + line.replace(",", '", "') + '"\n' for line in CSV.splitlines()),
    "empty rows": CSV.replace("1\n", "1\n,,,,\n") + ",,\n",
    "last separator": CSV.replace("\n", ",\n"),
    "column order": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CSV.splitlines()),
    "one line": json.dumps(EVENTS),
    "indented objects": "\n".join(json.dumps(event, indent=1) for event in EVENTS),
    "last comma": ARRAY.replace("}\n]", "},\n]"),
    "key case": LINES.replace('"y"', '"Y"').replace('"id"', '"Id"'),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("content", [CSV, LINES, ARRAY], ids=["csv", "lines", "array"])
def test_how_text_is_saved_changes_nothing(content, form, tmp_path):
    outcome = from_file(write(tmp_path / "data", SAVED[form](content)), **OPTIONS)
    assert (outcome.rows, outcome.rejections) == (ROWS, [])


@pytest.mark.parametrize("form", SPELT)
def test_how_a_table_is_laid_out_changes_nothing(form, tmp_path):
    outcome = from_file(write(tmp_path / "data", SPELT[form]), **OPTIONS)
    assert (outcome.rows, outcome.rejections) == (ROWS, [])


def test_a_comment_above_an_array_costs_only_itself(tmp_path):
    outcome = from_file(write(tmp_path / "e.json", "// exported\n" + ARRAY), **OPTIONS)
    assert (outcome.rows, outcome.codes) == (ROWS, ["bad_json"])


@pytest.mark.parametrize("first", ["[1]", "[broken", "{", '{"x":', "x,y"])
def test_a_bad_first_line_does_not_hide_the_format(first, tmp_path):
    outcome = from_file(write(tmp_path / "e.jsonl", [first, EVENTS[0], "{broken", EVENTS[1]]), **OPTIONS)
    assert (outcome.rows, [each.event for each in outcome.rejections]) == (ROWS, [first, "{broken"])


def test_a_nul_in_a_text_does_not_make_a_file_binary(tmp_path):
    assert from_file(write(tmp_path / "e.csv", "x,y,note\n1,1,a\0\0\n")).features == [(1,)]


def test_a_code_page_is_asked_for_and_never_guessed(tmp_path):
    path = write(tmp_path / "e.csv", CSV.encode("cp1252"))
    assert from_file(path, charset="cp1252", **OPTIONS).rows == ROWS
    for features in (["größe"], []):
        with pytest.raises(InputError, match="--charset"):
            from_file(path, features=features)
    (first, _) = from_file(path, features=["unit_price"], key_field="city").rejections
    assert ("--charset" in first.reason, list(first.event)) == (True, ["base64"])


def test_numbers_that_could_be_read_two_ways(tmp_path):
    assert from_file(write(tmp_path / "a.csv", "x;y\n1,234;1\n")).codes == ["ambiguous_number"]
    assert "--decimal comma" in from_file(write(tmp_path / "b.csv", "x;y\n1.234;1\n")).plan.notes[0]
    assert from_file(tmp_path / "b.csv", decimal="comma").features == [(1234,)]


@pytest.mark.parametrize("split_bytes", [10**9, 20])
def test_bad_csv_rows_are_rejected_with_their_lines(split_bytes, tmp_path):
    lines = [
        "Title",
        "x,y,note",
        '1,1,"two',
        'lines"',
        "2,1",
        "",
        "3,1,a,b",
        '4,1,"open',
        '5,1,5" disk',
        "six,1,",
        "7,1,",
    ]
    outcome = from_file(write(tmp_path / "e.csv", "\n".join(lines).replace('5" ', '5" big ')), split_bytes)
    assert outcome.features == [(1,), (5,), (7,)]
    found = [(each.position["line"], each.code, each.event) for each in outcome.rejections]
    assert found == [
        (5, "bad_csv", "2,1"),
        (7, "bad_csv", "3,1,a,b"),
        (8, "bad_csv", '4,1,"open'),
        (10, "not_a_number", "six,1,"),
    ]


@pytest.mark.parametrize("split_bytes", [10**9, 500])
def test_places_and_lines_do_not_depend_on_blocks_or_splits(split_bytes, tmp_path, monkeypatch):
    path = write(tmp_path / "e.jsonl", ["", *({"x": n, "y": 1} if n % 50 else "{bad" for n in range(200))])
    expected = from_file(path).rows
    monkeypatch.setattr(text, "BLOCK_BYTES", 7)
    outcome = from_file(path, split_bytes)
    assert [each.position["line"] for each in outcome.rejections] == [2, 52, 102, 152]
    assert outcome.rows == expected
    assert len({row.id for row in expected}) == 196


def test_a_parquet_rejection_holds_the_columns_that_are_not_read(tmp_path):
    rows = [{"x": None if n % 40 == 39 else Decimal(n) / 10, "y": True, "note": f"row {n}"} for n in range(100)]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "e.parquet", row_group_size=30)
    outcome = from_file(tmp_path / "e.parquet", 1000)
    assert [(each.position["row"], each.event["note"]) for each in outcome.rejections] == [
        (40, "row 39"),
        (80, "row 79"),
    ]
    assert outcome.features[:4] == [(0,), (0.1,), (0.2,), (0.3,)]
    batch = next(read_split(pickle.loads(pickle.dumps(outcome.plan.splits[0])), outcome.plan.spec)).batch
    assert pickle.loads(pickle.dumps(batch)).origin.rejection(3, "late", "").event["note"] == "row 3"


@pytest.mark.parametrize(
    "column",
    [
        pa.array([[2**62], [1]], pa.list_(pa.timestamp("us"))),
        pa.array([2**62, 1], pa.timestamp("ns", "Asia/Tokyo")),
        pa.array([1, 2], pa.duration("ns")),
        pa.array(["a", "b"], pa.string_view()),
        pa.array([b"\xff", b"a"]),
    ],
    ids=lambda column: str(column.type),
)
def test_odd_columns_beside_the_features_do_no_harm(column, tmp_path):
    ids = pa.array([b"\xff" * 16, b"\xfe" * 16], pa.binary(16))
    pq.write_table(pa.table({"id": ids, "before": [None, 2], "odd": column, "y": [1, 0]}), tmp_path / "e.parquet")
    outcome = from_file(tmp_path / "e.parquet", features=[])
    assert outcome.rows == [Row(id_of(b"\xfe" * 16), 1, (2,), 0)]
    assert outcome.rejections[0].event["odd"]


def test_an_event_that_is_too_deep_names_no_feature(tmp_path):
    path = write(tmp_path / "e.jsonl", ['{"a":' * 900 + "1" + "}" * 900, {"x": 1, "y": 1}])
    assert from_file(path, features=[]).features == [(1,)]


def test_a_folder_of_mixed_files(tmp_path):
    write(tmp_path / "a/part.csv", "x,y\n1,1\n")
    write(tmp_path / "b/part.csv", "y;x\n1;2,5\n")
    write(tmp_path / "c.jsonl", [{"x": 3, "y": 1}])
    write(tmp_path / "d.csv", "")
    for other in ("_SUCCESS", ".hidden.csv", "_temporary/e.csv", "README.md", "out/rejected/e.jsonl"):
        write(tmp_path / other, "not data")
    plan = plan_files(str(tmp_path), spec_of(), exclude=str(tmp_path / "out"))
    assert [split.reader.file.name for split in plan.splits] == ["a/part.csv", "b/part.csv", "c.jsonl"]
    assert "'README.md'" in plan.notes[0]
    outcome = from_file(tmp_path / "*/part.csv")
    assert (outcome.features, len({row.id for row in outcome.rows})) == ([(1,), (2.5,)], 2)


def test_a_file_without_ids_gives_the_same_rows_wherever_it_lies(tmp_path):
    here, there = (from_file(write(tmp_path / folder / "e.csv", "x,y\n1,1\n")).rows for folder in ("a", "b [1]"))
    assert here == there
    assert here[0].id != from_file(write(tmp_path / "shard/e.csv", "x,y\n2,1\n")).rows[0].id


def test_default_features_are_the_other_numeric_columns(tmp_path):
    lines = [",id,b,name,ts,a,late,empty,y", "0,1,oops,n,1714557600,true,,,1"]
    lines += [f"{n},{n},{n / 2},n,1714557600,false,{'5' * (n > 900)},,0" for n in range(2, 1000)]
    plan = from_file(write(tmp_path / "e.csv", "\n".join(lines)), features=[], time_field="ts").plan
    assert plan.spec.features == ("b", "a", "late")
    assert "'name' ('n' is not a number), 'empty' (empty)" in plan.notes[0]


def test_default_features_of_nested_and_sparse_events(tmp_path):
    update = {"op": "update", "before": {"id": 1, "a": {"b": 1}, "y": 1}, "after": {"id": 1, "a": {"b": 2}, "y": 1}}
    path = write(tmp_path / "e.jsonl", [update] * 600 + [{"id": 2, "rare": 1, "y": 0}])
    assert from_file(path, features=[], missing="zero").plan.spec.features == ("a.b", "rare")
    assert from_file(path, features=["rare"], missing="zero").features[-1] == (1,)
    with pytest.raises(InputError, match="no column 'rear'"):
        from_file(path, features=["rare", "rear"], missing="zero")


@pytest.mark.parametrize(
    ("content", "options", "complaint"),
    [
        (CSV, {"features": ["unit_prise"]}, "did you mean 'unit_price'"),
        (LINES, {"features": ["größe"], "time_field": "ts"}, "no column 'ts'"),
        (CSV, {"features": [], "label": "z"}, "no column 'z'"),
        ("x,x,y\n1,2,1\n", {}, "more than one column"),
        ("name,y\na,1\n", {"features": []}, "no other column is numeric"),
        ("1,1\n2,0\n", {}, "no column"),
        ("\n", {}, "empty"),
        (CSV, {"format": "parquet"}, "is text"),
        (CSV, {"format": "json"}, "no json events"),
        (b"PK\x03\x04...", {}, "save the sheet as CSV"),
        (bytes(range(256)), {}, "neither text"),
        (b"PAR1 and no more", {}, "cannot read"),
        (b"Obj\x01\x04", {}, "cannot read"),
        (gzip.compress(b"x,y\n" + b"1,1\n" * 10**6)[:-500], {}, "cannot read"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_unusable_files_are_refused_in_one_line(content, options, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint) as raised:
        from_file(write(tmp_path / "data", content), **options)
    assert "\n" not in str(raised.value)


def test_what_is_no_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, complaint in (("absent.csv", "no file matches"), ("pipe", "not a regular file")):
        with pytest.raises(InputError, match=complaint):
            from_file(tmp_path / name)


def test_records_and_messages_mean_the_same_outside_their_file(tmp_path):
    path = str(write(tmp_path / "e.csv", GERMAN.replace("unit_price", "Unit Price") + "3;short\n"))
    ((first, _, bad),) = read_records(path, ["unit_price"])
    assert (first["unit_price"], first["city"], bad) == (1234.5, "Zürich", b"3;short")
    assert json.loads(next(read_messages(path))[0])["größe"] == -0.5
    assert list(read_messages(str(write(tmp_path / "e.jsonl", ['{"a":  1}', "", "{bad"])))) == [[b'{"a":  1}', b"{bad"]]


def test_a_file_that_links_reach_again_counts_once(tmp_path):
    path = write(tmp_path / "in/day=1/part.jsonl", [{"x": 1, "y": 0}])
    write(tmp_path / "elsewhere/part.jsonl", [{"x": 2, "y": 0}])
    for name, target in {"a": path.parent, "b.jsonl": path, "day=1/up": "..", "c": "../elsewhere", "d": "c"}.items():
        (tmp_path / "in" / name).symlink_to(target)
    (tmp_path / "in/hard.jsonl").hardlink_to(tmp_path / "elsewhere/part.jsonl")
    outcome = from_file(tmp_path / "in")
    assert [split.reader.file.name for split in outcome.plan.splits] == ["day=1/part.jsonl", "hard.jsonl"]
    assert "links to files that are read under another name: 'a/part.jsonl', 'b.jsonl'" in outcome.plan.notes[0]
    assert sorted(from_file(tmp_path / "in/*/part.jsonl").features) == [(1,), (2,)]


@pytest.mark.parametrize(("charset", "text"), [("gbk", "誠"), ("cp932", "表")])
@pytest.mark.parametrize("options", [{}, {"features": ()}, {"format": "maxwell"}])
def test_json_whose_letters_end_in_a_backslash_names_the_charset(charset, text, options, tmp_path):
    row = {"id": 1, "shop": text, "x": 1, "y": 0}
    event = {"type": "insert", "data": row} if "format" in options else row
    path = write(tmp_path / "e.jsonl", json.dumps(event, ensure_ascii=False).encode(charset))
    with pytest.raises(InputError, match="is not UTF-8: pass --charset"):
        from_file(path, **options)
    assert from_file(path, charset=charset, key_field="shop", **options).rows[0].key == text
