"""How much faster `marketsim compare` is on two workers than on one, locally and through Dask.

python benchmarks/compare_scaling.py

Each time is for the whole command, from its start to its report.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from distributed import LocalCluster

import marketsim

EXPERIMENT, SEEDS, TARGET = "gate-closure", 8, 1.7


def timed(out: Path, *options: str) -> tuple[float, bytes]:
    command = ["-m", "marketsim", "compare", EXPERIMENT, "--seeds", str(SEEDS), "--out", str(out)]
    began = time.perf_counter()
    subprocess.run([sys.executable, *command, *options], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began, (out / "runs.csv").read_bytes()


def on_dask(out: Path, workers: int) -> tuple[float, bytes]:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster:
        return timed(out, "--scheduler", cluster.scheduler_address)


def main() -> None:
    marketsim.run("nz19-2024")  # compiles the engine
    with tempfile.TemporaryDirectory() as scratch:
        trials = {
            "Local": [timed(Path(scratch, f"local{n}"), "--workers", str(n)) for n in (1, 2)],
            "Dask": [on_dask(Path(scratch, f"dask{n}"), n) for n in (1, 2)],
        }
    for name, ((one, _), (two, _)) in trials.items():
        print(f"{name:6}{one:5.0f} s and {two:4.0f} s: {one / two:.2f} times (target {TARGET})")
    answers = {answer for pair in trials.values() for _, answer in pair}
    print("The results are", "identical." if len(answers) == 1 else "NOT identical.")


if __name__ == "__main__":
    main()
