"""Time, peak memory and disk of `marketsim run`, report included, from a month to a year.

python benchmarks/run_scaling.py [DAYS ...]        (Linux or macOS)
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple


class Run(NamedTuple):
    seconds: float
    peak_mb: float
    disk_mb: float
    summary: dict[str, Any]


def measure(scenario: str, start: str, days: int, *options: str, out: Path | None = None) -> Run:
    """The results are kept only if a folder `out` is given."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = out or scratch
        command = [sys.executable, "-m", "marketsim", "run", scenario, f"--start={start}", *options]
        began = time.perf_counter()
        child = subprocess.Popen(
            [*command, f"--days={days}", "--out", folder],
            stdout=subprocess.DEVNULL,
            env=os.environ | {"MARKETSIM_COMPILE": "always"},
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
        assert status == 0
        summary = json.loads(Path(folder, "summary.json").read_text("utf-8"))
        disk = sum(path.stat().st_size for path in Path(folder).rglob("*"))
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Run(seconds, peak / 1e6, disk / 1e6, summary)


def main() -> None:
    print(" days  seconds  per clearing, against the first  peak MB  disk MB")
    first = None
    for days in map(int, sys.argv[1:] or (30, 366)):
        seconds, peak, disk, summary = measure("nz19-2024", "2024-01-01", days)
        clearings = summary["clearings"]
        first = first or seconds / clearings
        print(f"{days:5}{seconds:9.1f}{seconds / clearings / first:33.2f}{peak:9.0f}{disk:9.0f}")


if __name__ == "__main__":
    main()
