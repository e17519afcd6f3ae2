"""Compares the scanners with Python's own parsers, on generated and on damaged input.

The tests run a few hundred cases. For more, with every index in the kernels checked:
NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) python -m tests.sketchfit.formats.fuzz SECONDS
"""

import csv
import io
import json
import math
import random
import struct
import sys
import tempfile
import time
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

from sketchfit._base.errors import InputError
from sketchfit._formats.json_events import JsonParser
from sketchfit._formats.spans import Spans
from sketchfit._input.files.contents import read_records
from tests.sketchfit.input.reading import from_file, from_topic, write

FIELDS = ["a", "é😀", "b.c"]
PIECES = [*(bytes([byte]) for byte in b'{}[]",:\\ \n\r\t-+.eE019u;\0\xff'), b"null", b"true", b"NaN", b"\\ud83d", b'""']


def text(rng):
    return "".join(rng.choices('ab ,;"\\/\n\t{}[]é€😀', k=rng.randrange(6)))


def number(rng):
    """Texts of all lengths, many of them next to the midpoint of two floats."""
    value = rng.uniform(-1, 1) * 10 ** rng.randint(-9, 18)
    midpoint = (Decimal(value) + Decimal(math.nextafter(value, math.inf))) / 2
    anything = struct.unpack("d", rng.randbytes(8))[0]
    digits = rng.randint(0, 22)
    spellings = [repr(value), f"{value:.{digits}f}", f"{midpoint:.{rng.randint(14, 19)}e}", f"{midpoint:.{digits}f}"]
    return rng.choice([*spellings, json.dumps(anything), str(rng.getrandbits(rng.randint(1, 70)))])


def document(rng, depth=0):
    """The text of a JSON value."""
    kind, space = rng.randrange(8 if depth < 3 else 6) if depth else 7, rng.choice(["", "", " ", "\t\r "])
    if kind == 7:
        names = rng.sample(["a", "é😀", "b", "c", text(rng) + "z"], rng.randrange(5))
        members = (f"{json.dumps(n, ensure_ascii=rng.random() < 0.5)}{space}:{document(rng, depth + 1)}" for n in names)
        return f"{space}{{{','.join(members)}{space}}}"
    if kind == 6:
        return f"[{space}{','.join(document(rng, depth + 1) for _ in range(rng.randrange(3)))}]"
    if kind >= 4:
        return space + json.dumps(rng.choice([text(rng), text(rng), None, True, False]), ensure_ascii=kind == 4)
    return number(rng) + space


def damaged(data, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        data = data[:at] + rng.choice([b"", rng.choice(PIECES)]) + data[at + rng.choice([0, 1, 1, 5, len(data)]) :]
    return data


def _expected(event):
    """The fields as Python reads them, or None for an event that must be refused."""

    def leaves(pairs, prefix):
        for name, value in pairs:
            yield prefix + name, value
            yield from leaves(value, f"{prefix}{name}.") if isinstance(value, tuple) else ()

    try:
        pairs = json.loads(event.decode(errors="surrogateescape"), object_pairs_hook=tuple)
        found = [(name, value) for name, value in leaves(pairs, "") if name in FIELDS and value is not None]
        json.dumps(found, ensure_ascii=False).encode()
    except (ValueError, TypeError):
        return None
    plain = all(not isinstance(value, list | tuple) for _, value in found)
    return dict(found) if isinstance(pairs, tuple) and plain and len(dict(found)) == len(found) else None


def check_json(rng):
    events = [document(rng).encode() for _ in range(rng.choice([1, 3, 100]))]
    events = [damaged(event, rng) if rng.random() < 0.4 else event for event in events]
    columns = JsonParser(FIELDS).parse(Spans.of(events))
    refused = {event for event, _, _ in columns.faults}
    for index, event in enumerate(events):
        expected = _expected(event)
        assert (expected is None) == (index in refused), event
        for name in FIELDS if expected is not None else ():
            found, wanted = columns[name][index].as_py(), expected.get(name)
            if isinstance(found, dict):  # a column of numbers and texts
                found = next(value for value in found.values() if value is not None)
            if isinstance(found, str) and not isinstance(wanted, str):
                found = json.loads(found)
            assert found == wanted or (found != found and wanted != wanted), (event, name)
    return len(events)


def check_json_document(rng, folder):
    events = [f'{{"id": {n}, "x": {n}, "y": 1, "z": {document(rng)}}}' for n in range(rng.randint(1, 30))]
    data = "[" + rng.choice([",", ",\n", "\n,"]).join(events) + "]"
    assert from_file(write(folder / "e.json", data)).features == [(n,) for n in range(len(events))], data
    with suppress(InputError):
        from_file(write(folder / "e.json", damaged(data.encode(), rng)))
    return len(events)


def check_csv(rng, folder):
    delimiter, quoting = rng.choice(",;\t|"), rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    rows = [[str(n), number(rng), "1", f"<{text(rng)}>"] for n in range(rng.randint(1, 60))]
    with io.StringIO() as file:
        ending = rng.choice(["\n", "\r\n"])
        csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows([list("nxyk"), *rows])
        data = file.getvalue().encode()
    path = write(folder / "e.csv", data)
    assert [list(record.values()) for part in read_records(str(path), ["y"]) for record in part] == rows, data

    for _ in range(rng.randrange(4)):
        data = data[:20] + damaged(data[20:], rng)
    write(path, data)
    with suppress(InputError):
        whole, split = (from_file(path, size, key_field="k") for size in (10**9, rng.randint(30, 500)))
        assert (whole.rows, whole.rejections) == (split.rows, split.rejections), data
    return len(rows)


def check_changes(rng):
    """Whatever a change holds, it is used, skipped or rejected."""

    def anything(usual):
        return json.loads(document(rng, 1)) if rng.random() < 0.1 else usual

    def row():
        decimal = {"scale": anything(2), "value": anything("B1g=")}
        date = {"year": anything(2024), "month": 5, "day": anything(1), "offsetSeconds": anything(0)}
        return anything({"id": anything(1), "x": anything(decimal), "y": anything(1), "ts": anything(date)})

    def change():
        source = anything({name: anything(1) for name in ("lsn", "ts_ms", "table", "snapshot")})
        payload = {"op": anything(rng.choice("crudtm")), "before": row(), "after": row(), "source": source}
        column = {"field": anything("id"), "name": anything("io.debezium.time.Date"), "parameters": anything(None)}
        schema = anything({"fields": anything([{"field": "before", "fields": [anything(column)]}])})
        message = json.dumps(rng.choice([payload, {"schema": schema, "payload": anything(payload)}])).encode()
        return damaged(message, rng) if rng.random() < 0.1 else message

    from_topic([change() for _ in range(50)], format="debezium", time_field=rng.choice(["ts", None]), cumulative=True)
    return 50


def run(seed, folder):
    """Returns how many events were checked."""
    rng = random.Random(seed)
    files = check_csv(rng, folder) + check_json_document(rng, folder)
    return files + check_changes(rng) + sum(check_json(rng) for _ in range(10))


if __name__ == "__main__":
    deadline, seed, events = time.monotonic() + float(sys.argv[1]), 1000, 0
    with tempfile.TemporaryDirectory() as scratch:
        while time.monotonic() < deadline:
            print(f"seed {(seed := seed + 1)}", end="\r", file=sys.stderr)
            events += run(seed, Path(scratch))
    print(f"{events:,} events of {seed - 1000:,} seeds agree")
