import base64
import datetime as dt
import gzip
import json
import random
import uuid
from decimal import Decimal

import fastavro
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.serde import SchemaId
from confluent_kafka.serialization import SerializationContext

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._formats.confluent import with_header_schema_id
from tests.sketchfit.formats.fuzz import damaged
from tests.sketchfit.formats.registry import Registry, avro_bytes
from tests.sketchfit.input.reading import Row, from_file, from_topic, id_of, write


def record_of(*fields, name="Event"):
    fields = [each if isinstance(each, dict) else {"name": each[0], "type": each[1]} for each in fields]
    return {"type": "record", "name": name, "fields": fields}


ID, LABEL = ("id", {"type": "string", "logicalType": "uuid"}), ("y", "boolean")
TIME = ("ts", {"type": "long", "logicalType": "timestamp-millis"})
SCHEMA = record_of(
    ID, ("x", ["null", {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 4}]), TIME, LABEL
)
RECORD = {"id": uuid.UUID(int=7), "x": Decimal("0.188"), "ts": dt.datetime(1971, 1, 1, tzinfo=dt.UTC), "y": True}
ROW = Row(id_of(str(RECORD["id"])), 1, (0.188,), 1, 365 * 86_400 * 10**6)
MESSAGE = avro_bytes(SCHEMA, RECORD)
PLAIN = {"avro_schema": json.dumps(SCHEMA), "time_field": "ts"}


@pytest.fixture
def registry():
    with Registry() as registry:
        yield registry


def container(path, schema, records, codec="null"):
    with path.open("wb") as file:
        fastavro.writer(file, schema, records, codec=codec)
    return path


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard", "bzip2"])
def test_a_container_file_with_unions_and_logical_types(codec, tmp_path):
    path = container(tmp_path / "e.avro", SCHEMA, [RECORD | {"ts": 2**62}, RECORD, RECORD | {"x": None}], codec)
    for each in (path, write(tmp_path / "e.avro.gz", gzip.compress(path.read_bytes()))):
        outcome = from_file(each, time_field="ts", features=[])
        assert (outcome.rows, outcome.codes) == ([ROW], ["bad_avro", "missing_value"])
        assert (outcome.rejections[1].position, outcome.rejections[1].event["y"]) == ({"row": 3}, True)


def test_a_container_that_is_cut_short_is_an_error(tmp_path):
    path = container(tmp_path / "e.avro", SCHEMA, [RECORD] * 2000)
    with pytest.raises(InputError, match="cannot read"):
        from_file(write(path, path.read_bytes()[:-20]))


@pytest.mark.parametrize(
    "foreign", [b"", MESSAGE[:-1], MESSAGE + b"!", b'{"x": 1, "y": 1}', b"\xff" * 40], ids=range(5)
)
def test_a_short_or_foreign_message_costs_only_itself(foreign, registry):
    header = registry.register(SCHEMA)
    framed = {"schema_registry": registry.url, "time_field": "ts"}
    for start, options in ((b"", PLAIN), (header, framed)):
        outcome = from_topic([start + MESSAGE, start + foreign, foreign, None, start + MESSAGE], **options)
        assert (outcome.rows, outcome.codes, outcome.skipped) == ([ROW] * 2, ["bad_avro"] * 2, 1)


def test_damaged_messages_never_stop_a_batch():
    rng = random.Random(0)
    outcome = from_topic([damaged(MESSAGE, rng) for _ in range(2000)], **PLAIN)
    assert len(outcome.rows) + len(outcome.rejections) == 2000


def test_the_wire_format_is_the_one_that_confluent_reads(registry):
    message = registry.register(SCHEMA) + MESSAGE
    theirs = AvroDeserializer(SchemaRegistryClient({"url": registry.url}), conf={"subject.name.strategy.type": "TOPIC"})
    assert theirs(message) == RECORD
    assert "--schema_registry" in from_topic([message]).rejections[0].reason
    assert "--schema_registry" in from_topic([message], **PLAIN).rejections[0].reason


def test_schemas_evolve(registry, tmp_path):
    old = record_of(("id", "int"), ("price", "int"), LABEL)
    new = record_of(LABEL, ("note", "string"), ("z", "double"), ("x", "double"), ("id", "long"))
    records = [{"id": 1, "price": 2, "y": True}, {"id": 2, "x": 3, "z": 4, "y": True, "note": ""}]
    messages = [
        registry.register(schema) + avro_bytes(schema, each) for schema, each in zip((old, new), records, strict=True)
    ]
    options = {"features": ["x", "z"], "schema_registry": registry.url}
    outcome = from_topic(messages * 2, **options)
    assert (outcome.features, outcome.codes, len(registry.requests)) == ([(3, 4)] * 2, ["missing_value"] * 2, 2)

    renamed, added = (
        {"name": "x", "type": "double", "aliases": ["price"]},
        {"name": "z", "type": "double", "default": 9.0},
    )
    options["avro_schema"] = json.dumps(record_of(("id", "long"), renamed, added, LABEL))
    assert from_topic(messages, **options).features == [(2, 9), (3, 4)]
    assert from_file(container(tmp_path / "e.avro", old, records[:1]), **options).features == [(2, 9)]
    assert "does not fit" in from_topic([registry.register(SCHEMA) + MESSAGE], **options).rejections[0].reason


def test_a_schema_may_refer_to_others(registry):
    point = record_of(("x", "double"), name="Point")
    registry.register(point, subject="point")
    references = [{"name": "Point", "subject": "point", "version": 1}]
    header = registry.register(record_of(("at", "Point"), LABEL), references=references)
    message = header + avro_bytes(record_of(("at", point), LABEL), {"at": {"x": 1.5}, "y": True})
    assert from_topic([message], features=["at.x"], schema_registry=registry.url).features == [(1.5,)]


def test_unusable_schemas_are_rejected_and_asked_for_once(registry):
    recursive, endless = record_of(("next", ["null", "Event"])), record_of(("a", {"type": "array", "items": "null"}))
    headers = [b"\0\0\0\1\0", registry.register("message P {}", schemaType="PROTOBUF")]
    headers += [registry.register(recursive), registry.register(endless), registry.register({"type": "nonsense"})]
    outcome = from_topic(
        [header + b"\xfe" * 8 + b"\x02" * 10**5 for header in headers] * 2, schema_registry=registry.url
    )
    words = ["no schema 256", "PROTOBUF", "recursive", "empty items", "nonsense"] * 2
    assert [word in each.reason for word, each in zip(words, outcome.rejections, strict=True)] == [True] * 10
    assert len(registry.requests) == 5


def test_a_registry_that_fails_stops_the_run_and_rejects_nothing(registry, tmp_path, closed_port):
    message = registry.register(SCHEMA) + MESSAGE
    registry.authorization = "Basic " + base64.b64encode(b"me:secret").decode()
    with pytest.raises(SketchfitError, match="401: check --schema_registry_config"):
        from_topic([message], schema_registry=registry.url)
    lines = ["basic.auth.credentials.source=USER_INFO", "basic.auth.user.info=me:secret", "max.retries=0"]
    config = str(write(tmp_path / "registry.properties", lines))
    assert from_topic([message], schema_registry=registry.url, schema_registry_config=config).features == [(0.188,)]
    with pytest.raises(SketchfitError, match="cannot reach"):
        from_topic([message], schema_registry=f"http://127.0.0.1:{closed_port}", schema_registry_config=config)


@pytest.mark.parametrize(
    ("options", "complaint"), [({"format": "avro"}, "`avro_schema` or"), ({"avro_schema": "{"}, "cannot be used")]
)
def test_avro_needs_a_schema(options, complaint):
    with pytest.raises(InputError, match=complaint):
        from_topic([], **options)


def test_a_schema_id_in_the_headers(registry):
    number, guid, headers = registry.register(SCHEMA)[1:], uuid.UUID(int=5), []
    registry.answers[f"/schemas/guids/{guid}"] = registry.answers["/schemas/ids/1"] | {"guid": str(guid)}
    header_schema_id_serializer(MESSAGE, SerializationContext("t", "value", headers), SchemaId("AVRO", 1, str(guid)))
    kinds = [headers, [("apicurio.value.contentId", bytes(4) + number)], [("apicurio.value.globalId", bytes(8))]]
    outcome = from_topic(
        [with_header_schema_id(MESSAGE, each, "value") for each in kinds], schema_registry=registry.url, time_field="ts"
    )
    assert outcome.rows == [ROW, ROW]
    assert "use-id=contentId" in outcome.rejections[0].reason
