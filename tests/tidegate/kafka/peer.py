"""Writes, or reads and checks, one order with confluent-kafka and fastavro: peer.py write|read BROKERS REGISTRY"""

import json
import sys
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import fastavro
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import SerializationContext

ORDER = {
    "id": UUID("123e4567-e89b-12d3-a456-426614174000"),
    "count": 9007199254740993,
    "price": Decimal("-12345678901234567890.10"),
    "placed": datetime(2026, 12, 21, 9, 30, 0, 123456, UTC),
    "due": date(1969, 12, 31),
    "state": "PAID",
    "seal": b"\x00\xff",
    "notes": [None, "é", 0.1],
    "tags": {"gift": True},
    "parent": None,
}

action, brokers, url = sys.argv[1:]
schema = Path(__file__).with_name("order.avsc").read_text()
registry = SchemaRegistryClient({"url": url, "basic.auth.user.info": "kim:open sesame"})
if action == "write":
    producer = Producer({"bootstrap.servers": brokers})
    value = AvroSerializer(registry, schema)(ORDER, SerializationContext("in", "value"))
    producer.produce("in", value, "k", headers={"tidegate-meta": '{"trace":7}'})
    assert producer.flush(60) == 0
    with open("theirs.avro", "wb") as file:
        fastavro.writer(file, json.loads(schema), [ORDER], codec="deflate")
else:
    consumer = Consumer({"bootstrap.servers": brokers, "group.id": "peer", "enable.auto.commit": False})
    consumer.assign([TopicPartition("out", 0, OFFSET_BEGINNING)])
    record = consumer.poll(60)
    assert (record.key(), dict(record.headers())["tidegate-meta"]) == (b"k", b'{"trace":7}')
    order = AvroDeserializer(registry)(record.value(), SerializationContext("out", "value"))
    assert order == ORDER, order
    with open("ours.avro", "rb") as file:
        assert list(fastavro.reader(file)) == [{"key": "k", "value": ORDER}]
