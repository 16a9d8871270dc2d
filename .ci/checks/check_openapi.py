"""Runs schemathesis over /openapi.json. No request may get a 5xx, and every answer must be as the document says."""

import subprocess
import tempfile
from pathlib import Path

from support import URL, call

FEED = "check-openapi"
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
SEED = 8
CHANNELS = ["raw", "rollup", "packed"]
ROLLUP_OPS = ["min", "max", "count", "total", "first", "last"]


def load() -> None:
    ops = [{"type": op, "config": {"data.price": True}} for op in ROLLUP_OPS]
    rollup = {"type": "rollup", "config": {"document_period": 1000, "rollup_ops": ops}}
    samples = [{"ts": n * 700, "source": f"s{n % 3}", "data": {"price": n / 4}} for n in range(-100, 100)]
    call("PUT", f"/feed/{FEED}/raw/config", {"collection_period": 30_000}, expect=204)
    call("PUT", f"/feed/{FEED}/rollup/config", {"storage": rollup}, expect=204)
    call("PUT", f"/feed/{FEED}/packed/config", {"storage": {"type": "packed"}}, expect=204)
    for channel in CHANNELS:
        call("POST", f"/feed/{FEED}/{channel}/data", samples)


def run(parameters: dict[str, str], *options: str) -> None:
    """`parameters` are the same in every request."""
    with tempfile.TemporaryDirectory() as scratch:
        pinned = "".join(f'"{name}" = "{value}"\n' for name, value in parameters.items())
        Path(scratch, "schemathesis.toml").write_text(f"[parameters]\n{pinned}")
        command = ["schemathesis", "run", f"{URL}/openapi.json", "--url", URL, "--checks", CHECKS, "--seed", str(SEED)]
        command += ["--request-timeout", "60", "--max-redirects", "0", "--suppress-health-check", "all"]
        subprocess.run([*command, "--warnings", "off", "--no-shrink", *options], cwd=scratch, check=True)


def main() -> None:
    load()
    # Made-up names find only empty channels, so reads are also tried on channels that have samples.
    for channel in CHANNELS:
        pinned = {"path.feed": FEED, "path.channel": channel}
        run(pinned, "--include-tag", "read", "--phases", "examples,coverage,fuzzing", "--max-examples", "100")
    # Every new name that is written to costs a topic.
    written = {"path.feed": FEED, "path.channel": "written", "query.bucket": FEED, "query.db": FEED}
    run(written, "--exclude-method", "GET", "--phases", "examples,coverage,fuzzing", "--max-examples", "20")
    run({}, "--phases", "fuzzing", "--max-examples", "10")


if __name__ == "__main__":
    main()
