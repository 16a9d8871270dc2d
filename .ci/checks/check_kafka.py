"""Stock Kafka clients send to a topic that nobody configured, and the series comes back whole and in order."""

import json
import subprocess
from typing import Any

from confluent_kafka import Producer
from support import DEADLINE_SECONDS, KAFKA, await_samples

# Every timestamp comes twice, so order must hold within a millisecond too.
SERIES = [{"ts": 1_700_000_000_000 + n // 2 * 300_000, "source": "sensor", "data": {"v": n / 4}} for n in range(3000)]


def send_with_kcat(topic: str) -> None:
    lines = "".join(f"sensor|{json.dumps(sample)}\n" for sample in SERIES)
    command = ["kcat", "-P", "-b", KAFKA, "-t", topic, "-K", "|", "-X", "enable.idempotence=true"]
    subprocess.run(command, input=lines, text=True, check=True, timeout=DEADLINE_SECONDS)


def send_with_confluent_kafka(topic: str) -> None:
    producer = Producer({"bootstrap.servers": KAFKA, "enable.idempotence": True})
    for sample in SERIES:
        producer.produce(topic, json.dumps(sample), key="sensor")
    assert producer.flush(DEADLINE_SECONDS) == 0


def without_id(sample: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in sample.items() if key != "_id"}


for channel, send in [("kcat", send_with_kcat), ("confluent", send_with_confluent_kafka)]:
    send(f"hvdf.direct.{channel}")
    stored = await_samples(f"/feed/direct/{channel}/data", len(SERIES))
    assert [without_id(sample) for sample in stored] == SERIES, f"what {channel} sent came back changed"
