"""A message can hold many events."""

import json
from dataclasses import replace

import pytest

from sketchfit._events.rejections import as_messages, from_line, to_lines
from sketchfit._input.messages import MessageDecoder
from tests.sketchfit.input.reading import Outcome, from_topic, spec_of

EVENTS = [{"id": n, "x": n / 4, "y": n % 2, "note": 'a, ]"}\n{['} for n in range(12)]
LINES = [json.dumps(event).encode() for event in EVENTS]
PACKINGS = {
    "lines": b"\n".join,
    "lines from Windows": lambda lines: b"".join(line + b"\r\n\r\n" for line in lines),
    "array": lambda lines: b"[" + b",".join(lines) + b"]",
    "indented array": lambda lines: b" [\n  " + b",\n  ".join(lines) + b"\n]\n",
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_packed_events_are_the_single_ones(packing):
    pack = PACKINGS[packing]
    outcome = from_topic([pack(LINES[:7]), None, LINES[7], b"[ ]", pack(LINES[8:9]), pack(LINES[9:])])
    assert (outcome.rows, outcome.rejections, outcome.skipped) == (from_topic(EVENTS).rows, [], 2)


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_bad_event_is_rejected_alone_with_its_place(packing):
    bad = [b'{"id": 20, "x": "oops", "y": 1}', b'{"id": 21 "x": 1}', b"17"]
    outcome = from_topic([LINES[0], PACKINGS[packing]([LINES[1], *bad, *LINES[2:]])])
    assert outcome.rows == from_topic(EVENTS).rows
    assert [each.event.encode() for each in outcome.rejections] == bad
    assert [each.position for each in outcome.rejections] == [{"offset": 1, "event": number} for number in (2, 3, 4)]


def test_a_line_that_was_cut_short_takes_no_other_with_it():
    outcome = from_topic([b"\n".join([LINES[0][:-9], *LINES[1:], LINES[0][:20]])])
    assert (outcome.rows, outcome.codes) == (from_topic(EVENTS[1:]).rows, ["bad_json"] * 2)


def test_one_event_on_several_lines_stays_one_even_if_it_is_broken():
    update = {"op": "update", "before": EVENTS[0], "after": EVENTS[1]}
    spellings = [json.dumps(update, indent=2).encode(), b'{"op":"update","before":\n%s\n,"after":%s}' % (*LINES[:2],)]
    assert from_topic(spellings).rows == from_topic([update] * 2).rows
    broken = from_topic([spelling[:-3] for spelling in spellings])
    assert (broken.rows, [each.position for each in broken.rejections]) == ([], [{"offset": 0}, {"offset": 1}])


def test_rows_without_an_id_differ_and_keep_theirs_when_they_are_replayed():
    message = b"\n".join([b'{"price": 1, "y": 0}'] * 3)
    wanted = from_topic([message, message], features=["price"]).rows
    stored = [from_line(line) for line in to_lines(from_topic([message, message]).rejections).splitlines()]
    assert len({row.id for row in wanted}) == 6
    assert (
        Outcome([MessageDecoder(spec_of(features=["price"])).decode(replace(as_messages(stored), times=None))]).rows
        == wanted
    )


def test_debeziums_changes_can_be_packed():
    changes = [{"op": "c", "before": None, "after": event, "source": {"ts_ms": 1}} for event in EVENTS]
    packed = from_topic([json.dumps(changes[:5]).encode(), None, json.dumps(changes[5:]).encode()], format="debezium")
    assert (packed.rows, packed.skipped) == (from_topic(changes, format="debezium").rows, 1)
