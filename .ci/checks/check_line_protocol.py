"""hvdf reads line protocol as a real InfluxDB does, on generated lines of which many are damaged.

A line that both accept must give the same time, tags and fields. One that only one of them accepts must belong to a
difference that docs/formats.md states.
"""

import random
import re
import socket
import subprocess
import tempfile
import urllib.error
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from support import await_samples, call, eventually

FEED = "check-line-protocol"
SEED = 14
LINES = 2000

NAME_PIECES = ["a", "b", "Z", "9", "é", "$", ".", "_", "/", ":", "'", '"', "#", r"\,", r"\=", r"\ ", r"\"", "\\", r"\\"]
TEXT_PIECES = ["a", "é", " ", ",", "=", "\n", "#", "'", r"\"", r"\\", r"\n", r"\,"]
VALUES = ["1", "-0", "1.5", ".5", "5.", "-2e3", "1E+2", "1e-7", "007", "3i", "-9223372036854775808i", "t", "F", "True"]
BAD_VALUES = ["", "+1", "1.5i", "9223372036854775808i", "1e999", "NaN", "inf", "0x10", "1_0", "tRue", "'a'", "-", "1e"]
DAMAGE = [",", "=", " ", '"', "\\", r"\\"]
# Among the tags, an escaped comma in a value and then an = that is not escaped.
SWALLOWED_TAG = re.compile(r"^(\\+[^\\]|[^ \\])*=(\\+[^\\]|[^ ,\\])*\\+,(\\+[^\\]|[^ ,\\])*=")
# InfluxDB validates such a field's name by one rule and cuts it by another. It then garbles the line, or crashes.
CRASHES_INFLUXDB = re.compile(r"(?<!\\) .*\\\\[,= ]", re.DOTALL)
MEASUREMENTS = [r"a\ b", r"a\,b", r"a\=b", "a=c", r"a\b", r"a\\b", 'a"b', "é#", "$/kWh", "system.cpu.time"]


@dataclass
class Point:
    time_ms: int
    tags: dict[str, str]
    fields: dict[str, Any]


def generate(rng: random.Random, number: int) -> str:
    """A line with a measurement of its own, since InfluxDB fixes the type of a measurement's field."""

    def name() -> str:
        return "".join(rng.choices(NAME_PIECES, k=rng.randint(1, 3)))

    def value() -> str:
        if rng.random() < 0.3:
            return '"' + "".join(rng.choices(TEXT_PIECES, k=rng.randint(0, 4))) + '"'
        return rng.choice(BAD_VALUES if rng.random() < 0.1 else VALUES)

    tags = "".join(f",{name()}={name()}" for _ in range(rng.randint(0, 3)))
    fields = ",".join(f"{name()}={value()}" for _ in range(rng.randint(1, 3)))
    rest = f"{tags} {fields}"
    if rng.random() < 0.3:
        at = rng.randint(1, len(rest))
        rest = rest[:at] + rng.choice(DAMAGE) + rest[at:]
    return generate(rng, number) if CRASHES_INFLUXDB.search(rest) else f"m{number}x{rest} {number + 1}000000"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def influxdb() -> Iterator[str]:
    """Runs an InfluxDB on loopback, and gives its URL."""
    with tempfile.TemporaryDirectory() as scratch:
        address = f"127.0.0.1:{free_port()}"
        Path(scratch, "influxdb.conf").write_text(f"""
            reporting-enabled = false
            reporting-disabled = true
            bind-address = "127.0.0.1:{free_port()}"
            [meta]
            dir = "meta"
            [data]
            dir = "data"
            wal-dir = "wal"
            [monitor]
            store-enabled = false
            [http]
            bind-address = "{address}"
        """)
        command = ["influxd", "-config", "influxdb.conf"]
        with subprocess.Popen(command, cwd=scratch, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:

            def answers() -> bool:
                assert process.poll() is None, "influxd has ended"
                try:
                    return call("GET", f"http://{address}/ping", expect=None).status == 204
                except urllib.error.URLError:
                    return False

            try:
                eventually("InfluxDB to start", answers)
                yield f"http://{address}"
            finally:
                process.kill()


def ask(influx: str, statement: str) -> list[Any]:
    reply = call("POST", f"{influx}/query?{urlencode({'db': 'check', 'epoch': 'ms', 'q': statement})}")
    return list(reply.json()["results"][0].get("series", []))


def read_by_influxdb(influx: str, line: str, number: int) -> Point | str:
    """The line's point, or why there is none."""
    reply = call("POST", f"{influx}/write?db=check", line.encode(), expect=None)
    if reply.status != 204:
        return str(reply.json()["error"])
    for series in ask(influx, f"SELECT * FROM /^m{number}x/ GROUP BY *"):
        ((time_ms, *values),) = series["values"]
        return Point(time_ms, series.get("tags", {}), dict(zip(series["columns"][1:], values, strict=True)))
    return "it is acknowledged, and cannot be read"


def read_by_hvdf(lines: list[str]) -> list[Point | str]:
    """Each line's point, or why it was refused."""
    url = f"/feed/{FEED}/lines/data"
    replies = [call("POST", f"{url}?format=lp&wait=false", line.encode(), expect=None) for line in lines]
    ids: list[Any] = [reply.json() if reply.status == 200 else [] for reply in replies]
    stored = {sample["_id"]: sample for sample in await_samples(url, sum(map(len, ids)))}
    outcomes: list[Point | str] = []
    for reply, own_ids in zip(replies, ids, strict=True):
        if own_ids:
            (sample,) = (stored[own_id["$oid"]] for own_id in own_ids)
            outcomes.append(Point(sample["ts"], sample.get("tags", {}), sample["data"]))
        else:
            assert reply.status in (400, 422), reply
            outcomes.append(reply.json()["errors"][0])
    return outcomes


def compare(line: str, ours: Point | str, theirs: Point | str) -> str | None:
    """The kind of agreement or of stated difference. `None` for any other outcome."""
    match ours, theirs:
        case Point(), Point():
            return "both read the same" if ours == theirs else None
        case str(), str():
            return "both refuse"
        case str(cause), _ if "repeats the key" in cause:
            return "hvdf refuses a repeated field"
        case str(cause), _ if "expected the end of the line" in cause and '"' in line:
            return "hvdf refuses text after a string"
        case _, str(cause) if "invalid tag format" in cause and not SWALLOWED_TAG.search(line):
            return "hvdf takes = in a tag's value"
        case _, str(cause) if "invalid boolean" in cause and "=+" in line:
            return "hvdf takes + before a number"
    return None


def check_lines(influx: str) -> None:
    rng = random.Random(SEED)
    lines = [generate(rng, number) for number in range(LINES)]
    kinds: Counter[str | None] = Counter()
    for number, (line, ours) in enumerate(zip(lines, read_by_hvdf(lines), strict=True)):
        theirs = read_by_influxdb(influx, line, number)
        kind = compare(line, ours, theirs)
        kinds[kind] += 1
        if kind is None:
            print(f"{line}\n    hvdf:     {ours}\n    InfluxDB: {theirs}")
    print(dict(kinds))
    assert kinds[None] == 0, "the lines above are read differently"
    assert min(kinds["both read the same"], kinds["both refuse"]) > LINES / 5, "the lines are too alike"


def check_measurements(influx: str) -> None:
    body = "\n".join(f"{name} v={number}i 0" for number, name in enumerate(MEASUREMENTS)).encode()
    call("POST", f"{influx}/write?db=check", body, expect=204)
    call("POST", f"/write?db={FEED}", body, expect=204)
    found = ask(influx, "SELECT v FROM /.*/")
    assert len(found) == len(MEASUREMENTS), found
    for series in found:
        (sample,) = await_samples(f"/feed/{FEED}/{quote(series['name'], safe='')}/data", 1)
        assert [[sample["ts"], sample["data"]["v"]]] == series["values"], series


if __name__ == "__main__":
    with influxdb() as influx_url:
        ask(influx_url, 'CREATE DATABASE "check"')
        check_lines(influx_url)
        check_measurements(influx_url)
