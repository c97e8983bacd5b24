"""CPU time and peak memory of a run with its report, at ten times the days, plants and nodes.

python benchmarks/tenfold.py [--days 3] [--set KEY=VALUE ...] [SIZE ...]        (Linux or macOS)
"""

import argparse
import csv
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from importlib import resources
from itertools import pairwise
from pathlib import Path
from typing import Any

TIMES = 10
SIZES = ("days", "plants", "nodes", "both")
USUAL = Path(str(resources.files("marketsim.scenarios"))) / "nz19-2024"
CHASERS, JOINED_AT = ("Contact", "Genesis"), ("WKM", "TWZ")
Row = dict[str, Any]


def read(name: str) -> list[Row]:
    with (USUAL / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def write(folder: Path, name: str, rows: list[Row]) -> None:
    with (folder / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def copy_of(row: Row, k: int, *names: str) -> Row:
    """The first copy keeps its names, so that the report's nodes are still there."""
    return row | {name: f"{row[name]} {k}" for name in names if k}


def tenth(row: Row) -> Row:
    return row | {key: float(v) / TIMES for key, v in row.items() if "_mw" in key and v}


def more_plants() -> list[Row]:
    """Each plant in ten parts, with ten owners and costs ten cents apart."""
    return [
        tenth(copy_of(row, k, "name", "firm")) | {"cost": round(float(row["cost"]) + k / 10, 2)}
        for k in range(TIMES)
        for row in read("plants")
    ]


def more_nodes() -> tuple[list[Row], list[Row]]:
    """Ten grids in a ring, joined in each island, each with a tenth of the load."""
    nodes = [tenth(copy_of(row, k, "name")) for k in range(TIMES) for row in read("nodes")]
    lines = read("lines")
    strong = next(row for row in lines if row["name"] == "OTA-WKM")
    lines = [copy_of(r, k, "name", "from_node", "to_node") for k in range(TIMES) for r in lines]
    for node in JOINED_AT:
        ends = [copy_of({"node": node}, k % TIMES, "node")["node"] for k in range(TIMES + 1)]
        for a, b in pairwise(ends):
            lines.append(strong | {"name": f"{a}-{b}", "from_node": a, "to_node": b})
    return nodes, lines


def generate(size: str, folder: Path) -> None:
    """Every size leaves out the tables of rivers and reserve, which the usual run does not use."""
    folder.mkdir()
    for name in ("nodes", "lines", "plants", "lakes", "inflows", "months", "daily_shape"):
        shutil.copy(USUAL / f"{name}.csv", folder)
    toml, plants = (USUAL / "scenario.toml").read_text("utf-8"), read("plants")
    per_copy = len(plants) if size == "both" else 1
    if size in ("plants", "both"):
        plants = more_plants()
        copies = (f'"{f} {k}" = "price-chasing", ' for f in CHASERS for k in range(1, TIMES))
        toml = toml.replace("firms = { ", "firms = { " + "".join(copies))
    if size in ("nodes", "both"):
        nodes, lines = more_nodes()
        write(folder, "nodes", nodes)
        write(folder, "lines", lines)
        plants = [copy_of(row, p // per_copy % TIMES, "node") for p, row in enumerate(plants)]
    write(folder, "plants", plants)
    (folder / "scenario.toml").write_text(toml, "utf-8")


def child(scenario: str, days: int, settings: dict[str, Any]) -> None:
    import marketsim

    marks: list[tuple[float, float]] = []
    with tempfile.TemporaryDirectory() as out:
        results = marketsim.run(
            scenario,
            days=days,
            settings=settings,
            out=out,
            progress=lambda share: marks.append((share, time.process_time())),
        )
    # The first six hours bear the cost of loading the engine, so the rest stand for the clock.
    (share, first), (_, last) = marks[0], marks[-1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = {
        "all": time.process_time(),
        "clock": (last - first) / (1 - share),
        "report": time.process_time() - last,
        "MB": peak * (1 if sys.platform == "darwin" else 1024) / 1e6,
    }
    print(json.dumps([figures, results.summary["engine"]]))


def measure(size: str, days: int, settings: dict[str, Any]) -> tuple[dict[str, float], str]:
    with tempfile.TemporaryDirectory() as folder:
        generate(size, scenario := Path(folder, size))
        job = json.dumps([str(scenario), days * (TIMES if size == "days" else 1), settings])
        output = subprocess.check_output([sys.executable, __file__, "--child", job])
    figures, engine = json.loads(output)
    return figures, engine


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", metavar="SIZE", help=f"any of {', '.join(SIZES)}")
    parser.add_argument("--days", type=int, default=3)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(*json.loads(options.child))
    if wrong := set(options.sizes) - set(SIZES):
        parser.error(f"unknown size {wrong.pop()!r}")
    settings = dict(each.split("=", 1) for each in options.set)
    measure("usual", 1, settings)  # so that compiling is not counted
    print("CPU seconds and peak MB, each with its ratio to the usual size")
    usual: dict[str, float] = {}
    for size in ("usual", *(options.sizes or SIZES)):
        figures, engine = measure(size, options.days, settings)
        usual = usual or figures
        cells = (f"{name} {v:7.1f} ({v / usual[name]:4.1f})" for name, v in figures.items())
        print(f"{size:8}{engine:10}", *cells, sep="   ", flush=True)


if __name__ == "__main__":
    main()
