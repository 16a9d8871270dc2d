"""docker-compose.yml fits the Compose schema, and works as local processes, through its gateway."""

import json
import re
import subprocess
import tempfile
from pathlib import Path

from compose_stack import COMPOSE_FILE, SERVICES, Stack
from support import BINARY, DEADLINE_SECONDS, ROOT, Reply, await_samples, call


def check_file() -> None:
    subprocess.run(["check-jsonschema", "--builtin-schema", "compose-spec", COMPOSE_FILE], check=True)
    for name, service in SERVICES.items():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+", service["image"]), f"{name}: image not pinned"
        assert "healthcheck" in service, f"{name}: no health check"
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", [])), f"{name}: a public port"
        for source in (volume.split(":")[0] for volume in service.get("volumes", [])):
            assert not source.startswith(".") or (ROOT / source).is_file(), f"{name}: {source} is missing"
    assert not {"ports", "container_name"} & set(SERVICES["writer"]), "writers could not be scaled"


def default_limit(name: str) -> int:
    settings = subprocess.run([BINARY, "check"], check=True, capture_output=True, text=True).stdout
    (value,) = re.findall(rf'\b{name}"?: (\d+)', settings)
    return int(value)


def assert_error(reply: Reply, error_type: str) -> None:
    assert reply.json()["_errorType"] == error_type and reply.json()["errors"], reply


def check_routing(stack: Stack, gateway: str) -> None:
    channel = f"{gateway}/feed/demo/caf%C3%A9"
    call("PUT", f"{channel}/config", {"collection_period": 1000}, expect=204)
    (first,) = call("POST", f"{channel}/data?wait=true", {"ts": 1}, headers={"Origin": gateway}).json()
    call("POST", f"{channel}/data", {"ts": 2})
    await_samples(f"{channel}/data", 2)
    call("DELETE", f"{channel}/data/{first['$oid']}?wait=true", expect=204)
    assert [sample["ts"] for sample in call("GET", f"{channel}/data").json()] == [2]
    assert b"<html" in call("GET", f"{gateway}/").body

    call("POST", f"{channel}/data", {"ts": 3}, headers={"Origin": "http://elsewhere.example"}, expect=403)
    assert_error(call("GET", f"{channel}/data", headers={"Host": "elsewhere.example"}, expect=403), "FORBIDDEN")

    (published,) = SERVICES["kafka"]["ports"]
    broker = f"{stack.address['kafka']}:{published.split(':')[2]}"
    kcat = ["kcat", "-P", "-b", broker, "-t", "hvdf.demo.direct"]
    subprocess.run(kcat, input=json.dumps({"ts": 1}), text=True, check=True, timeout=DEADLINE_SECONDS)
    await_samples(f"{gateway}/feed/demo/direct/data", 1)


def check_limits(gateway: str) -> None:
    """What hvdf takes passes the gateway, and one byte more gets hvdf's kind of refusal."""
    path = "/feed/demo/limits/data"
    body = b'{"ts": 1}'.ljust(default_limit("body_bytes"))
    call("POST", gateway + path, body)
    announced = {"Content-Length": str(len(body) + 1)}
    assert_error(call("POST", gateway + path, b"", headers=announced, expect=413), "TOO_LARGE")

    url = f"{path}?sample=%7Bts:2%7D".ljust(default_limit("url_bytes"), "+")
    call("POST", gateway + url)
    ours = call("POST", f"{gateway}{url}+", expect=None)
    assert_error(ours, "TOO_LARGE")
    assert_error(call("POST", gateway + url + "+" * 10_000, expect=ours.status), "TOO_LARGE")


def check_outage(stack: Stack, gateway: str) -> None:
    assert stack.stop("ingest") == 0
    refusal = call("POST", f"{gateway}/feed/demo/cpu/data", {"ts": 1}, expect=503)
    assert_error(refusal, "UNAVAILABLE")
    assert refusal.headers["Retry-After"]
    call("GET", f"{gateway}/feed/demo/direct/data")


check_file()
with tempfile.TemporaryDirectory() as scratch:
    running = Stack(Path(scratch))
    try:
        running.up()
        (gateway_port,) = SERVICES["gateway"]["ports"]
        gateway_url = f"http://{running.address['gateway']}:{gateway_port.split(':')[2]}"
        check_routing(running, gateway_url)
        check_limits(gateway_url)
        check_outage(running, gateway_url)
    finally:
        running.down()
