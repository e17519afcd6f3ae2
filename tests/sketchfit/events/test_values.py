"""What each spelling of a value means, alone and among values of other types."""

import datetime as dt

import pytest

from tests.sketchfit.events.reading import Row, from_records, from_topic, id_of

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
        (float("nan"), {"missing": "zero"}, "not_finite"),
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
