"""Writes records.json: records from confluent-kafka's own serializers, and what a registry answers about them.

pip install 'confluent-kafka[avro,json,protobuf]' && python tests/data/registry/make.py
"""

import importlib
import json
from datetime import UTC, date, datetime, time
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID

from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext


def record(name: str, **fields: object) -> str:
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return json.dumps({"type": "record", "name": name, "namespace": "plant", "fields": listed})


def logical(kind: str, name: str, **more: object) -> dict[str, object]:
    return {"type": kind, "logicalType": name, **more}


PLACE = record("Place", hall="string", height=logical("fixed", "decimal", precision=6, scale=1, size=4) | {"name": "H"})
READING = record(
    "Reading",
    at=logical("long", "timestamp-micros"),
    v="float",
    big="long",
    price=["null", logical("bytes", "decimal", precision=9, scale=2)],
    spare=["null", "string"],
    day=logical("int", "date"),
    clock=logical("int", "time-millis"),
    local=logical("long", "local-timestamp-millis"),
    id=logical("string", "uuid"),
    state={"type": "enum", "name": "State", "symbols": ["OFF", "ON"]},
    raw="bytes",
    phases={"type": "map", "values": "double"},
    places={"type": "array", "items": "plant.Place"},
)
AT = datetime(2023, 11, 14, 22, 13, 20, 123456, UTC)
VALUES = {
    "at": AT,
    "v": 21.1,
    "big": 2**53 + 1,
    "price": Decimal("-12.50"),
    "spare": None,
    "day": date(2024, 3, 14),
    "clock": time(6, 30),
    "local": AT.replace(tzinfo=None, microsecond=0),
    "id": UUID(int=7),
    "state": "ON",
    "raw": b"\x00\xff",
    "phases": {"b": 0.5, "a": 1.5},
    "places": [{"hall": "süd", "height": Decimal("3.5")}],
}
ITEMS = [{"v": 1, "at": 1700000003000}, {"v": 2, "at": 1700000004000}]

client = SchemaRegistryClient.new_client({"url": "mock://"})
client.register_schema("plant/place", Schema(PLACE, "AVRO"))
answers: dict[str, object] = {"/subjects/plant%2Fplace/versions/1": {"schema": PLACE}}
records: dict[str, str] = {}


def add(name: str, serializer: Any, value: object) -> None:
    data = serializer(value, SerializationContext(name, MessageField.VALUE))
    schema_id = int.from_bytes(data[1:5])
    answers[f"/schemas/ids/{schema_id}"] = client.get_schema(schema_id).to_dict()
    records[name] = data.hex()


reading = Schema(READING, "AVRO", [SchemaReference("plant.Place", "plant/place", 1)])
add("avro", AvroSerializer(client, reading), VALUES)
add("avro_key", AvroSerializer(client, '"string"'), "m1")
# Its first byte is that of "{".
add("avro_like_json", AvroSerializer(client, record("Plain", v="int", at="long")), {"v": -62, "at": 1700000002000})
plain = json.loads(record("Item", v="int", at="long"))
add("avro_array", AvroSerializer(client, record("Items", items={"type": "array", "items": plain})), {"items": ITEMS})
add("json", JSONSerializer('{"title": "Plain", "type": "object"}', client), {"at": 1700000001000, "v": 2})
message = importlib.import_module("google.protobuf.timestamp_pb2").Timestamp
add("protobuf", ProtobufSerializer(message, client), message(seconds=5))
text = json.dumps({"records": records, "answers": answers}, indent=1)
Path(__file__).with_name("records.json").write_text(text + "\n")
