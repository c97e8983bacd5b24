"""How much faster `marketsim compare gate-closure` is on two workers than on one.

python benchmarks/compare_scaling.py local|dask [SEEDS]

Each time is for the whole command, from its start to its report.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import marketsim

TARGET = 1.7


def timed(*options: str) -> tuple[float, bytes]:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "marketsim", "compare", "gate-closure", "--out", out]
        began = time.perf_counter()
        subprocess.run([*command, *options], check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began, Path(out, "runs.csv").read_bytes()


def local(workers: int, seeds: str) -> tuple[float, bytes]:
    return timed("--seeds", seeds, "--workers", str(workers))


def dask(workers: int, seeds: str) -> tuple[float, bytes]:
    from distributed import LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster:
        return timed("--seeds", seeds, "--scheduler", cluster.scheduler_address)


def main(where: str = "local", seeds: str = "12") -> None:
    marketsim.run("nz19-2024")  # compiles the engine
    (one, first), (two, second) = ({"local": local, "dask": dask}[where](n, seeds) for n in (1, 2))
    print(f"{one:.0f} s and {two:.0f} s: {one / two:.2f} times as fast (target {TARGET})")
    print("The results are", "identical." if first == second else "NOT identical.")


if __name__ == "__main__":
    main(*sys.argv[1:])
