"""promtool accepts the metrics of a server that has done some work, and the example configuration and rules."""

import subprocess

from support import ADMIN_URL, ROOT, call

call("POST", "/feed/metrics/cpu/data", {"source": "web1", "data": {"load": 1}})
call("POST", "/feed/metrics/cpu/data", {"ts": "never"}, expect=422)
call("GET", "/feed/metrics/cpu/data")

metrics = call("GET", f"{ADMIN_URL}/metrics").body
assert b"hvdf_ingest_" in metrics and b"hvdf_writer_" in metrics
subprocess.run(["promtool", "check", "metrics"], input=metrics, check=True)
subprocess.run(["promtool", "check", "config", "prometheus.yml"], cwd=ROOT / "examples", check=True)
subprocess.run(["promtool", "check", "rules", "alerts.yml"], cwd=ROOT / "examples", check=True)
