"""InfluxData's Python client writes to hvdf unchanged, and understands its errors."""

from datetime import UTC, datetime
from typing import Any

from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.client.write.point import Point
from influxdb_client.client.write_api import SYNCHRONOUS, WriteOptions
from influxdb_client.rest import ApiException
from support import URL, await_samples, call

FEED = "check-influxdb"
NOON = datetime(2024, 3, 1, 12, tzinfo=UTC)
NOON_MS = 1_709_294_400_000
# The client's own annotations are partial.
new_point: Any = Point


def samples(channel: str, count: int) -> list[Any]:
    found = await_samples(f"/feed/{FEED}/{channel}/data", count)
    return [{key: value for key, value in sample.items() if key != "_id"} for sample in found]


def check_values_and_precisions(writer: Any) -> None:
    fields = {"count": 2**60 + 1, "load": 0.1, "note": 'a "b" \\ c', "up": True}
    for precision in ("s", "ms", "us", "ns"):
        point = new_point("kinds of,value").tag("zone", "Zürich 1").tag("host", "a").time(NOON, precision)
        for name, value in fields.items():
            point.field(name, value)
        writer.write(FEED, record=point)
    tags = {"host": "a", "zone": "Zürich 1"}
    expected = {"ts": NOON_MS, "source": "host=a,zone=Zürich 1", "tags": tags, "data": fields}
    found = samples("kinds%20of,value", 4)
    assert found == [expected] * 4, found


def check_refusal(writer: Any) -> None:
    try:
        writer.write(FEED, record="good v=1 1\nbad v= 2")
    except ApiException as error:
        assert error.status == 400 and "line 2" in error.message, error
    else:
        raise AssertionError("a bad line was accepted")
    assert call("GET", f"/feed/{FEED}/good/data").json() == []


def check_batches(client: Any) -> None:
    with client.write_api(write_options=WriteOptions(batch_size=500)) as writer:
        points = [new_point(f"m{index % 2}").field("v", index).time(NOON_MS + index, "ms") for index in range(2000)]
        writer.write(FEED, record=points)
    for channel in (0, 1):
        assert [sample["data"]["v"] for sample in samples(f"m{channel}", 1000)] == list(range(channel, 2000, 2))


def main() -> None:
    client: Any = InfluxDBClient(url=URL, token="unused", org="any", enable_gzip=True, timeout=60_000)
    with client:
        assert client.ping() and client.version()
        writer = client.write_api(write_options=SYNCHRONOUS)
        check_values_and_precisions(writer)
        check_refusal(writer)
        check_batches(client)


if __name__ == "__main__":
    main()
