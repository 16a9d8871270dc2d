"""Runs the pandas example of docs/dashboards.md, and compares its table with what pandas makes of the samples."""

import random
import re
from typing import Any

import pandas as pd  # type: ignore[import-untyped]
from support import ROOT, URL, call

ZONE = "Europe/Paris"
HOSTS = ["db-1", "web-1", "web-2"]


def load() -> Any:
    """Stores samples around the example's window, in which the clocks change and one host is silent for a week."""
    generator = random.Random(5)
    times = pd.date_range("2024-02-27", "2024-05-03", freq="47min", tz=ZONE)
    rows = [{"time": time, "host": host, "load": generator.expovariate(2)} for time in times for host in HOSTS]
    rows = [row for row in rows if row["host"] != "web-2" or row["time"].week != 15]
    samples = [
        {
            "ts": row["time"].value // 10**6,
            "source": row["host"],
            "tags": {"host": row["host"]},
            "data": {"load": row["load"]},
        }
        for row in rows
    ]
    call("POST", "/feed/servers/load/data?wait=true", samples)
    return pd.DataFrame(rows)


def run_example() -> Any:
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/dashboards.md").read_text(), re.DOTALL)
    assert "http://127.0.0.1:8080/" in code
    variables: dict[str, Any] = {}
    exec(code.replace("http://127.0.0.1:8080", URL), variables)
    return variables["p95"]


def main() -> None:
    samples = load().pivot(index="time", columns="host", values="load")
    expected = samples.loc["2024-03-01":"2024-04-30"].resample("D").quantile(0.95)
    assert expected.shape == (61, 3) and expected["web-2"].isna().sum() == 7
    table = run_example()
    assert list(table.index) == list(expected.index)
    pd.testing.assert_frame_equal(
        table.reset_index(drop=True), expected.reset_index(drop=True), check_names=False, rtol=1e-12
    )


if __name__ == "__main__":
    main()
