"""Detects a file's format from its contents, or from its name where the contents are not enough.

## Detected formats

| What | Detected | Option |
| --- | --- | --- |
| Format | JSON (lines, an array or indented objects), CSV, Parquet, Avro | `--format` |
| Changes | [Envelopes](docs/reference/changes.md#envelopes) | `--format` |
| Compression | gzip, zstd, bzip2, lz4 | |
| Encoding | UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and any line ends | `--charset` |

A large file is split among the workers, unless it is compressed, not UTF-8, JSON other than lines, or Parquet with one
row group. Splitting text takes an extra read.

Damage within a Parquet page is detected only if its writer stored checksums.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence

from sketchfit._base.errors import InputError
from sketchfit._events.dialects import ENVELOPES
from sketchfit._events.spec import EventSpec
from sketchfit._formats.files.avro_file import AvroFile
from sketchfit._formats.files.csv_file import CsvFile
from sketchfit._formats.files.json_file import JsonFile
from sketchfit._formats.files.parquet_file import ParquetFile
from sketchfit._formats.files.reader import Reader
from sketchfit._formats.files.storage import File
from sketchfit._formats.files.text import HEAD_BYTES, TextFile

_BINARY = {b"PAR1": "parquet", b"Obj\x01": "avro"}
# The values of `--format` that suit each kind of file. None stands for text.
_ALLOWED_FORMATS = {"parquet": ("parquet",), "avro": ("avro",), None: ("json", "csv")}
_UNSUPPORTED = {
    b"PK\x03\x04": "a zip archive or a workbook: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook: save the sheet as CSV",
    b"\xfd7zXZ": "compressed with xz: unpack it, or use gzip or zstd",
}
_JSON_START = re.compile(rb"\{|\[\s*[\[\]{]|null\s")


def open_reader(file: File, spec: EventSpec, expected: Sequence[str]) -> Reader | None:
    """The reader for a file's format, or None if the file is empty.

    `expected` are the column names that the options mention, by which a CSV file's header is found.
    """
    codec = file.codec()
    head = file.head(HEAD_BYTES, codec)
    for magic, what in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise InputError(f"{file.path} is {what}")
    binary = _BINARY.get(head[:4])
    if head and spec.format not in ("auto", *_ALLOWED_FORMATS[binary], *ENVELOPES):
        raise InputError(f"{file.path} is {binary or 'text'}, but --format is {spec.format}")
    if binary == "parquet":
        if codec:
            raise InputError(f"{file.path} is Parquet inside {codec}: unpack it")
        return ParquetFile.detect(file)
    if binary == "avro":
        return AvroFile.detect(file, codec, spec)

    text = TextFile.detect(file, codec, head, spec.charset)
    start = text.head().replace(codecs.BOM_UTF8, b"").lstrip()
    if not start and len(head) < HEAD_BYTES:
        return None
    looks_like_json = file.extension in (".json", ".jsonl", ".ndjson") or _JSON_START.match(start)
    expects_json = spec.enveloped and file.extension not in (".csv", ".tsv")
    if spec.format == "json" or (spec.format != "csv" and (looks_like_json or expects_json)):
        return JsonFile.detect(text)
    return CsvFile.detect(text, spec, expected)
