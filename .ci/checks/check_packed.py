"""The example reader, which knows only the documented format, finds the samples that hvdf gives."""

import json
import os
import subprocess
import sys
from typing import Any

from support import ADMIN_URL, DEADLINE_SECONDS, ROOT, call, eventually

CHANNEL = "/feed/columns/c"


def sample(n: int) -> dict[str, Any]:
    data = {"count": n, "level": n / 8 + 0.01, "big": n << 34, "on": n % 3 == 0, "name": f"é{n % 5}"}
    data |= {"walk": n * n % 13 - n, "noise": n**3 % 100_003}
    odd: list[dict[str, Any]] = [{}, {"list": [n, {"a": None}]}, {"nested": {"empty": {}}}, {f"key{n}": None}]
    return {"ts": n * 1000 - 50_000, "source": ["a", 7, {"k": 1}][n % 3], "data": data | odd[n % 4]}


def is_packed() -> bool:
    ran = call("POST", f"{ADMIN_URL}/tasks/run-task?feed=columns&channel=c", b"", expect=None)
    return b"left to pack: 0" in ran.body


def check_reader() -> None:
    server = os.environ["CHECK_MONGODB"].rsplit("/", 1)[0]
    command = [sys.executable, str(ROOT / "examples/read_packed.py"), server, "columns", "c_raw_"]
    lines = subprocess.run(command, capture_output=True, check=True, timeout=DEADLINE_SECONDS).stdout.splitlines()
    read = sorted((json.loads(line) for line in lines), key=lambda one: one["ts"])
    expected = call("GET", f"{CHANNEL}/data?order=asc&limit=100000").json()
    assert json.dumps([one | {"_id": one["_id"]["$oid"]} for one in read]) == json.dumps(expected)


call("PUT", f"{CHANNEL}/config", {"storage": {"type": "packed"}, "topic": {"partitions": 1}}, expect=204)
# Enough keys that never repeat for some samples to be kept whole.
ids = call("POST", f"{CHANNEL}/data?wait=true", [sample(n) for n in range(10_000)]).json()
eventually("the packer", is_packed)
call("POST", f"{CHANNEL}/data?wait=true", [sample(n) for n in range(10_000, 10_050)])
call("DELETE", f"{CHANNEL}/data/{ids[3]['$oid']}?wait=true", expect=204)
check_reader()
