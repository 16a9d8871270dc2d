"""docker-compose.yml fits the Compose schema, and works as local processes, through its gateway."""

import gzip
import json
import re
import subprocess
import tempfile
from pathlib import Path

from compose_stack import COMPOSE_FILE, SERVICES, Stack
from support import BINARY, DEADLINE_SECONDS, ROOT, Reply, await_samples, call, eventually


def check_file() -> None:
    subprocess.run(["check-jsonschema", "--builtin-schema", "compose-spec", COMPOSE_FILE], check=True)
    for name, service in SERVICES.items():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+", service["image"]), f"{name}: image not pinned"
        assert "healthcheck" in service, f"{name}: no health check"
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", [])), f"{name}: a public port"
        for source in (volume.split(":")[0] for volume in service.get("volumes", [])):
            assert not source.startswith(".") or (ROOT / source).is_file(), f"{name}: {source} is missing"
    assert not {"ports", "container_name"} & set(SERVICES["writer"]), "writers could not be scaled"
    assert SERVICES["mongodb"]["environment"]["GLIBC_TUNABLES"] == "glibc.pthread.rseq=1", "fails on Linux 6.19"


def default_limit(name: str) -> int:
    settings = subprocess.run([BINARY, "check"], check=True, capture_output=True, text=True).stdout
    (value,) = re.findall(rf'\b{name}"?: (\d+)', settings)
    return int(value)


def assert_error(reply: Reply, error_type: str) -> None:
    assert reply.json()["_errorType"] == error_type and reply.json()["errors"], reply


def assert_influxdb_error(reply: Reply, code: str, cause: str) -> None:
    body = reply.json()
    assert body["code"] == code and cause in body["error"] and cause in body["message"], reply


def check_routing(stack: Stack, gateway: str) -> None:
    channel = f"{gateway}/feed/demo/caf%C3%A9"
    call("PUT", f"{channel}/config", {"collection_period": 1000}, expect=204)
    (first,) = call("POST", f"{channel}/data?wait=true", {"ts": 1}, headers={"Origin": gateway}).json()
    call("POST", f"{channel}/data", {"ts": 2})
    await_samples(f"{channel}/data", 2)
    call("DELETE", f"{channel}/data/{first['$oid']}?wait=true", expect=204)
    assert [sample["ts"] for sample in call("GET", f"{channel}/data").json()] == [2]
    assert call("GET", f"{channel}/sources").json() == [None]
    assert call("GET", f"{channel}/fields").json() == []
    assert b"<html" in call("GET", f"{gateway}/").body

    call("POST", f"{channel}/data", {"ts": 3}, headers={"Origin": "http://elsewhere.example"}, expect=403)
    assert_error(call("GET", f"{channel}/data", headers={"Host": "elsewhere.example"}, expect=403), "FORBIDDEN")

    (published,) = SERVICES["kafka"]["ports"]
    broker = f"{stack.address['kafka']}:{published.split(':')[2]}"
    kcat = ["kcat", "-P", "-b", broker, "-t", "hvdf.demo.direct"]
    subprocess.run(kcat, input=json.dumps({"ts": 1}), text=True, check=True, timeout=DEADLINE_SECONDS)
    await_samples(f"{gateway}/feed/demo/direct/data", 1)


def check_influxdb_routes(gateway: str) -> None:
    assert call("GET", f"{gateway}/ping", expect=204).headers["X-Influxdb-Version"]
    assert call("GET", f"{gateway}/health").json()["status"] == "pass"
    created = {"results": [{"statement_id": 0}]}
    assert call("POST", f"{gateway}/query", b"q=CREATE+DATABASE+%22telegraf%22").json() == created
    assert call("GET", f"{gateway}/query?q=CREATE+DATABASE+telegraf").json() == created

    as_telegraf = {"User-Agent": "Telegraf/1.38.0", "Authorization": "Token user:any", "Content-Encoding": "gzip"}
    lines = gzip.compress(b"ping v=1 1000000\nping v=oops 2000000\n")
    call("PUT", f"{gateway}/feed/telegraf/ping/config", {}, expect=204)
    for path in ("write?db=telegraf", "api/v2/write?bucket=telegraf/autogen", "api/v3/write_lp?db=telegraf"):
        refusal = call("POST", f"{gateway}/{path}", lines, headers=as_telegraf, expect=400)
        assert_influxdb_error(refusal, "invalid", "partial write")
    await_samples(f"{gateway}/feed/telegraf/ping/data", 3)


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
    assert_influxdb_error(call("POST", f"{gateway}/write?db=demo", b"m v=1", expect=503), "unavailable", "gateway")
    call("GET", f"{gateway}/feed/demo/direct/data")


def check_new_addresses(stack: Stack, gateway: str) -> None:
    """Ingest, which is stopped, and query come back at each other's address, while the gateway runs on."""
    assert stack.stop("query") == 0
    stack.address["ingest"], stack.address["query"] = stack.address["query"], stack.address["ingest"]
    for container in ("ingest", "query"):
        stack.start(container)
        stack.await_healthy(container)
    url = f"{gateway}/feed/demo/moved/data"
    eventually("the gateway to find ingest", lambda: call("POST", url, [], expect=None).status == 200)
    eventually("the gateway to find query", lambda: call("GET", url, expect=None).status == 200)
    call("POST", url, {"ts": 1})
    await_samples(url, 1)


check_file()
with tempfile.TemporaryDirectory() as scratch:
    running = Stack(Path(scratch))
    try:
        running.up()
        (gateway_port,) = SERVICES["gateway"]["ports"]
        gateway_url = f"http://{running.address['gateway']}:{gateway_port.split(':')[2]}"
        check_routing(running, gateway_url)
        check_influxdb_routes(gateway_url)
        check_limits(gateway_url)
        check_outage(running, gateway_url)
        check_new_addresses(running, gateway_url)
    finally:
        running.down()
