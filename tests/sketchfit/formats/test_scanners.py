import random

import pytest

from sketchfit._formats.json_events import JsonParser
from sketchfit._formats.spans import Spans
from sketchfit._values import numbers, times
from tests.sketchfit.formats import fuzz
from tests.sketchfit.input.reading import from_topic


@pytest.mark.parametrize("seed", range(20))
def test_the_scanners_agree_with_python(seed, tmp_path):
    assert fuzz.run(seed, tmp_path) > 50


def test_every_float_is_the_nearest():
    rng = random.Random(0)
    texts = [text for text in (fuzz.number(rng) for _ in range(20_000)) if "." in text]
    texts += ["9007199254740993.0", "0.500000000000000056", "4.9e-324", "1e23", "0.000000000000000000001234", "1e999"]
    parsed = JsonParser(["a"]).parse(Spans.of([f'{{"a":{text}}}'.encode() for text in texts]))
    assert parsed["a"].to_pylist() == [float(text) for text in texts]


def test_a_bad_event_leaves_the_others_on_the_fast_path(monkeypatch):
    by_hand, parse_number, parse_time = [], numbers.parse_number, times.TimeReader.parse
    monkeypatch.setattr(numbers, "parse_number", lambda text, decimal: by_hand.append(text) or parse_number(text))
    monkeypatch.setattr(times.TimeReader, "parse", lambda self, text: by_hand.append(text) or parse_time(self, text))
    events = [{"id": n, "x": n / 7, "y": 1, "ts": 1.7e9 + n / 8} for n in range(1000)]
    events[500:503] = [b"{broken", events[0] | {"x": "oops"}, events[0] | {"ts": "soon"}]
    assert from_topic(events, time_field="ts").codes == ["bad_json", "not_a_number", "bad_time"]
    assert set(by_hand) == {"oops", "soon"}


def test_a_field_given_twice_is_not_guessed():
    assert from_topic([b'{"x": 1, "x": 2, "y": 1}', b'{"x": 1, "z": 1, "z": 2, "y": 1}']).codes == ["bad_json"]


def test_a_path_finds_nested_fields_and_names_with_dots():
    events = [{"a": {"b": {"c": 1}}}, {"a.b": {"c": 2}}, {"a.b.c": 3}, {"a": [{"b": {"c": 4}}]}, {"b": {"c": 5}}]
    outcome = from_topic([event | {"y": 1} for event in events], features=["a.b.c"])
    assert (outcome.features, outcome.codes) == ([(1,), (2,), (3,)], ["missing_value"] * 2)
