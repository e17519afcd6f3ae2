import io

import fastavro
import pytest

from sketchfit._base.errors import InputError
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.storage import from_avro, to_avro
from tests.tables import generate, load, sketch_of


def example(rows):
    return sketch_of(*generate("cauchy", True, rows, 3), buckets=60, seed=5, encoding='{"é": 1}')


def rewritten(encoded, version="2", **fields):
    reader, file = fastavro.reader(io.BytesIO(encoded)), io.BytesIO()
    metadata = {"sketchfit.format_version": version} if version else {}
    fastavro.writer(file, reader.writer_schema, [next(reader) | fields], metadata=metadata)
    return file.getvalue()


@pytest.mark.parametrize("rows", [0, 20, 2000])
def test_a_sketch_comes_back_from_avro_and_from_the_wire(rows):
    sketch = example(rows)
    assert from_avro(to_avro(sketch, {"key": "a/b"})) == (sketch, {"key": "a/b"})
    assert Sketch.from_wire(sketch.to_wire()) == sketch
    assert to_avro(sketch, {}) == to_avro(sketch + sketch - sketch, {})


def test_a_newer_format_is_refused():
    wire = example(20).to_wire()
    with pytest.raises(InputError, match="format 9, newer"):
        Sketch.from_wire(wire[:4] + b"\x09" + wire[5:])
    with pytest.raises(InputError, match="format 9, newer"):
        from_avro(rewritten(to_avro(example(20), {}), version="9"))


def test_cut_and_foreign_bytes_are_refused():
    for encoded, decode in ((to_avro(example(99), {}), from_avro), (example(99).to_wire(), Sketch.from_wire)):
        for length in range(0, len(encoded) - 16, 37):
            with pytest.raises(InputError, match=r"not a sketch|damaged"):
                decode(encoded[:length])
    with pytest.raises(InputError, match="not a sketch"):
        from_avro(rewritten(to_avro(example(20), {}), version=None))


@pytest.mark.parametrize(("rows", "field"), [(20, "row_planes"), (2000, "planes")])
def test_changed_contents_are_noticed(rows, field):
    encoded = to_avro(example(rows), {})
    planes = next(fastavro.reader(io.BytesIO(encoded)))[field]
    with pytest.raises(InputError, match="do not match its digest"):
        from_avro(rewritten(encoded, **{field: planes[:-1] + bytes([planes[-1] ^ 1])}))


@pytest.mark.parametrize("logistic", [True, False])
def test_flights_take_under_eight_bytes_a_value(logistic):
    sketch = sketch_of(*load("flights", logistic), logistic=logistic)
    assert len(to_avro(sketch, {})) < 8 * sketch.buckets().sums().size
