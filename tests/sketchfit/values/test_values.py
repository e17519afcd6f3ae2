"""What each spelling of a value means, alone and among values of other types."""

import datetime as dt

import pyarrow as pa
import pytest

from tests.sketchfit.input.reading import Row, from_records, from_topic, id_of

NOON = int(dt.datetime(2024, 5, 1, 12, tzinfo=dt.UTC).timestamp()) * 10**6
PLAIN = {"id": 1, "x": 0.5, "y": 1, "ts": "2024-05-01T12:00:00Z", "w": 1, "k": "a"}


def meaning(field, value, **options):
    """The event's row, or its rejection. Its neighbours and its way in must make no difference."""
    event = PLAIN | {field: value}
    neighbours = [PLAIN | {field: other} for other in (PLAIN[field], 1.5, 7, "text", None, True)]
    meanings = set()
    for read in (from_topic, from_records):
        for others in ([], neighbours[:1], neighbours):
            outcome = read([event, *others], **options)
            refused = outcome.rejections and outcome.rejections[0].position in ({"offset": 0}, {"row": 1})
            meanings.add(outcome.codes[0] if refused else outcome.rows[0])
    (only,) = meanings
    return only


@pytest.mark.parametrize(
    ("value", "options", "expected"),
    [
        (12, {}, 12),
        (True, {}, 1),
        (" 1.5e3 ", {}, 1500),
        ("1,234.5", {}, 1234.5),
        ("1'234'567", {}, 1234567),
        ("\u22122.5", {}, -2.5),
        ("(2.5)", {}, -2.5),
        ("2.5-", {}, -2.5),
        ("１２．５", {}, 12.5),
        ("1.234,5", {"decimal": "comma"}, 1234.5),
        ("1\u00a0234,5", {"decimal": "comma"}, 1234.5),
        ("1,234", {"decimal": "point"}, 1234),
        ("1,234", {"decimal": "comma"}, 1.234),
        (1.234, {"decimal": "comma"}, 1.234),
        (None, {"missing": "zero"}, 0),
        ("N/A", {"missing": "zero"}, 0),
        ("1,234", {}, "ambiguous_number"),
        ("1,5", {}, "not_a_number"),
        ("12 kg", {}, "not_a_number"),
        ("1_000", {}, "not_a_number"),
        ("0x10", {}, "not_a_number"),
        ("", {}, "missing_value"),
        (None, {}, "missing_value"),
        (float("nan"), {"missing": "zero"}, 0),
        ("NaN", {"missing": "zero"}, 0),
        (float("nan"), {}, "missing_value"),
        ("t", {}, 1),
        ("No", {}, 0),
        ("-inf", {}, "not_finite"),
        (1e300, {}, "out_of_range"),
        (10**30, {}, "out_of_range"),
        ([1], {}, "bad_value"),
    ],
)
def test_numbers(value, options, expected):
    found = meaning("x", value, **options)
    assert (found.features[0] if isinstance(found, Row) else found) == expected


@pytest.mark.parametrize(
    ("value", "options", "expected"),
    [
        *((value, {}, 1) for value in (1, 1.0, "1", "+1", True, "TRUE", " Yes")),
        *((value, {}, 0) for value in (0, -1, "-1.0", False, "false", "no")),
        ("Spam", {"positive": "spam"}, 1),
        ("ham", {"positive": "spam"}, 0),
        (2.0, {"positive": "2"}, 1),
        (1, {"positive": "2"}, 0),
        ("hamm", {"positive": "spam", "negative": "ham"}, "bad_label"),
        (2, {}, "bad_label"),
        (0.5, {}, "bad_label"),
        (None, {"missing": "zero"}, "missing_value"),
        ("", {"positive": "spam"}, "missing_value"),
        ("-2.5", {"logistic": False}, -2.5),
    ],
)
def test_labels(value, options, expected):
    found = meaning("y", value, **options)
    assert getattr(found, "target", found) == expected


@pytest.mark.parametrize(("labels", "options"), [(["a", "b", "c"], {"positive": "a"}), ([1, 0, -1], {})])
def test_a_third_class_is_pointed_out(labels, options):
    events = [PLAIN | {"y": label} for label in labels]
    assert "--negative" in from_topic(events, **options).warnings["third_class"]
    assert not from_topic(events[:2], **options).warnings


@pytest.mark.parametrize(
    ("value", "options", "expected"),
    [
        *(
            (text, {}, NOON)
            for text in (
                "2024-05-01T12:00:00Z",
                "2024-05-01 12:00",
                "2024-05-01T17:30:00+05:30",
                "2024-05-01T08:00:00-0400",
                "2024-05-01 12:00:00.000000400 UTC",
                "20240501T120000Z",
                "2024/5/1 12:00 PM",
                "01.05.2024 12:00",
                "Wed, 01 May 2024 12:00:00 GMT",
                "May 1st, 2024 at 12pm",
            )
        ),
        *((number, {}, NOON) for number in (NOON // 10**6, NOON / 1e6, NOON // 1000, NOON, NOON * 1000, str(NOON))),
        (NOON / 1e6 + 0.25, {}, NOON + 250_000),
        ("2024-05-01", {}, NOON - 12 * 3600 * 10**6),
        ("2024-05-01 14:00", {"timezone": "Europe/Berlin"}, NOON),
        ("05/01/2024 12", {"time_format": "%m/%d/%Y %H"}, NOON),
        (90, {"time_unit": "s"}, 90 * 10**6),
        (-1, {"time_unit": "d"}, -86_400 * 10**6),
        (45413.5, {"time_unit": "excel"}, NOON),
        (45413.5, {}, "ambiguous_time"),
        (90, {}, "ambiguous_time"),
        (20240501, {}, "ambiguous_time"),
        ("01/02/2024", {}, "ambiguous_time"),
        ("2024-02-30", {}, "bad_time"),
        ("9999-12-31", {}, "bad_time"),
        (NOON, {"time_unit": "s"}, "bad_time"),
        ("2024-10-27 02:30", {"timezone": "Europe/Berlin"}, "bad_time"),
        (None, {}, "missing_value"),
    ],
)
def test_times(value, options, expected):
    found = meaning("ts", value, time_field="ts", **options)
    assert getattr(found, "time", found) == expected


@pytest.mark.parametrize(
    ("value", "same_as"),
    [
        ("17", 17),
        (17.0, 17),
        ("17.0", 17),
        ("017", "017"),
        ("é/1", "é/1"),
        *((2**n + 1,) * 2 for n in (53, 62, 63, 70)),
    ],
)
def test_ids(value, same_as):
    assert meaning("id", value).id == id_of(same_as)


@pytest.mark.parametrize(("value", "code"), [(1e17, "bad_id"), ("1.23457E+17", "bad_id"), (float("nan"), "missing_id")])
def test_an_id_that_a_float_has_damaged_is_rejected(value, code):
    assert meaning("id", value, id_field="id") == code


def test_an_id_of_several_fields_keeps_them_apart():
    pairs = [("a", "bc"), ("ab", "c"), ("bc", "a"), (1, 2), ("1", "2")]
    ids = [row.id for row in from_topic([PLAIN | {"p": p, "q": q} for p, q in pairs], id_field=["p", "q"]).rows]
    assert len(set(ids)) == 4
    assert ids[3] == ids[4]


@pytest.mark.parametrize(
    ("value", "expected"),
    [(7, "7"), (7.0, "7"), (True, "true"), ("NA", "NA"), ("Zu\u0308rich", "Zürich"), ("😀\n", "😀\n")],
)
def test_keys(value, expected):
    assert meaning("k", value, key_field="k").key == expected


@pytest.mark.parametrize(
    ("value", "code"), [("", "missing_value"), ("\ud800", "bad_encoding"), ("k" * 5000, "too_large")], ids=range(3)
)
def test_bad_keys(value, code):
    assert meaning("k", value, key_field="k") == code


@pytest.mark.parametrize("other", [" a ", "A", "a.", "ａ"])
def test_keys_that_look_alike_stay_apart_and_are_pointed_out(other):
    outcome = from_topic([PLAIN, PLAIN | {"k": other}], key_field="k")
    assert [row.key for row in outcome.rows] == ["a", other]
    assert repr(other) in outcome.warnings["similar_keys"]
    assert not from_topic([PLAIN, PLAIN | {"k": "b"}], key_field="k").warnings


@pytest.mark.parametrize(("value", "expected"), [("2.5", 2.5), (0, 0), (-1, "out_of_range"), (None, "missing_value")])
def test_weights(value, expected):
    found = meaning("w", value, weight_field="w", missing="zero")
    assert getattr(found, "weight", found) == expected


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("2024-05-01T12:00:00Z", "%Y-%m-%dT%H:%M:%SZ"),
        ("01/05/2024 12:00 UTC", "%d/%m/%Y %H:%M UTC"),
        ("01/05/2024 12:00 GMT", "%d/%m/%Y %H:%M %Z"),
        ("01/05/2024 12:00+00:00", "%d/%m/%Y %H:%M+00:00"),
        ("Wed May 01 14:00:00 CEST 2024", "%a %b %d %H:%M:%S %Z %Y"),
        ("SAT 1 AUGUST 2024 14:00", "SAT %d %B %Y %H:%M"),
        ("2024-05-01 14:00 CEST", None),
        ("2024-05-01 08:00 America/New_York", None),
        ("2024-05-01T21:00+09:00[Asia/Tokyo]", None),
    ],
)
def test_a_time_with_its_own_zone_is_not_shifted(text, pattern):
    time = meaning("ts", text, time_field="ts", time_format=pattern, timezone="Europe/Berlin").time
    assert time == NOON + 92 * 86_400 * 10**6 * ("AUGUST" in text)


def test_an_abbreviation_tells_which_of_a_repeated_hour():
    first, second = (
        meaning("ts", f"2024-10-27 02:30 {zone}", time_field="ts", timezone="Europe/Berlin") for zone in ("CEST", "CET")
    )
    assert second.time - first.time == 3600 * 10**6


def test_numbers_that_have_lost_the_digits_of_a_time_or_an_id():
    assert meaning("ts", "1.71456E+12", time_field="ts") == "bad_time"
    assert meaning("ts", "1.7145648E9", time_field="ts").time == NOON
    single = pa.array([NOON / 10**6], pa.float32())
    for name, code in (("ts", "bad_time"), ("id", "bad_id")):
        table = pa.Table.from_pylist([PLAIN]).drop_columns(name).append_column(name, single)
        assert from_records(table, time_field="ts").codes == [code]


@pytest.mark.parametrize(("one", "other"), [(1, "1.0"), (True, "True"), (-3.0, "-3")])
def test_one_value_is_one_key_and_one_hashed_category(one, other):
    for options in ({"key_field": "k"}, {"hashed": {"k": 1024}}):
        assert meaning("k", one, **options) == meaning("k", other, **options)
        assert (meaning("k", one, **options) == meaning("k", other, verbatim=True, **options)) == (other == "-3")


@pytest.mark.parametrize(("value", "level"), [("t", "true"), (True, "1"), (True, "yes"), ("1.50", "1.5")])
def test_levels_and_classes_take_a_values_other_spellings(value, level):
    assert meaning("k", value, categorical={"k": ["other", level]}).features == (0.5, 1)
    assert meaning("y", value, positive=level).target == (level != "1.5")
    assert meaning("y", "n", positive="f").target == 0
    assert meaning("k", "NaN", categorical={"k": ["other", level]}, missing="zero").features == (0.5, 0)


@pytest.mark.parametrize("fraction", ["123456", "1234567", "123456789"])
def test_a_pattern_takes_up_to_nine_digits_of_a_second(fraction):
    event = {"x": 1, "y": 1, "ts": f"01-MAY-24 10.00.00.{fraction} AM"}
    (row,) = from_topic([event], time_field="ts", time_format="%d-%b-%y %I.%M.%S.%f %p").rows
    assert row.time == 1_714_557_600_123_456


def test_json_in_another_encoding_names_the_option():
    assert "--charset" in from_topic(['{"x": 1, "y": 1, "t": "表示"}'.encode("cp932")]).rejections[0].reason
