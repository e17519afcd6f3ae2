"""Parses the bytes of JSON, CSV and Avro events into columns. Files and topics share these parsers."""


def warm_up() -> None:
    """Compiles the JSON and CSV scanners, or loads them from Numba's cache, by parsing a tiny event."""
    from sketchfit._formats import delimited, json_events, json_split
    from sketchfit._formats.spans import Spans

    event = Spans.of([b'{"a": "b"}'])
    json_events.JsonParser(["a"]).parse(event)
    json_split.value_ends(event.data, True)
    json_split.unpack(Spans.of([b"[]"]))
    delimited.parse_csv(event, delimited.Dialect(","), 1, {0: "a"})
    delimited.record_ends(event.data, delimited.Dialect(","), True)
