"""What the checks share: the addresses of the `hvdf dev` that `run` started, requests, and waiting."""

import json
import os
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from email.message import Message
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[2]
BINARY = os.environ["CHECK_BINARY"]
URL = os.environ["CHECK_URL"]
ADMIN_URL = os.environ["CHECK_ADMIN_URL"]
KAFKA = os.environ["CHECK_KAFKA"]
DEADLINE_SECONDS = 90

T = TypeVar("T")
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass
class Reply:
    status: int
    headers: Message
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)


def call(
    method: str, url: str, body: object = None, *, expect: int | None = 200, headers: dict[str, str] | None = None
) -> Reply:
    """Sends a request and asserts its status. A `url` that starts with / is on URL. A body not of bytes is JSON."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = urllib.request.Request(URL + url if url.startswith("/") else url, data, headers or {}, method=method)
    try:
        response = _OPENER.open(request, timeout=DEADLINE_SECONDS)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        reply = Reply(response.status, response.headers, response.read())
    assert expect in (None, reply.status), f"{method} {url[:200]}: {reply.status} {reply.body[:500]!r}"
    return reply


def eventually(what: str, probe: Callable[[], T | None]) -> T:
    """Polls until `probe` gives something true."""
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not (value := probe()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.2)
    return value


def await_samples(data_url: str, count: int) -> list[Any]:
    """A channel's samples, oldest first, once there are `count` of them."""

    def read() -> list[Any] | None:
        samples: list[Any] = call("GET", f"{data_url}?order=asc&limit={count + 1}").json()
        return samples if len(samples) >= count else None

    samples = eventually(f"{count} samples at {data_url}", read)
    assert len(samples) == count, f"more than {count} samples at {data_url}"
    return samples
