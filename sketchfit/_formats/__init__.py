"""Parsers, from the bytes of events to columns. Files and topics share them."""


def warm_up() -> None:
    """Compiles the scanners, or loads them from Numba's cache."""
    from sketchfit._formats import csv_events, csv_scan, json_document, json_events, json_packs
    from sketchfit._formats.spans import Spans

    event = Spans.of([b'{"a": "b"}'])
    json_events.JsonParser(["a"]).parse(event)
    json_document.value_ends(event.data, True)
    json_packs.unpack(Spans.of([b"[]"]))
    csv_events.parse_csv(event, csv_scan.Dialect(","), 1, {0: "a"})
    csv_scan.record_ends(event.data, csv_scan.Dialect(","), True)
