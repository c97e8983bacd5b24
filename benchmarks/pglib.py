"""Clears a copy of PGLib-OPF, and compares each objective with the DC column of its BASELINE.md.

python benchmarks/pglib.py FOLDER [MOST_BUSES]
"""

import sys
import time
from pathlib import Path

import marketsim


def main(folder: Path, most_buses: int) -> None:
    agree, infeasible, differ, slowest = 0, 0, 0, 0.0
    for line in (folder / "BASELINE.md").read_text("utf-8").splitlines():
        cells = [cell.strip() for cell in line.split("|")]
        if len(cells) < 5 or not cells[1].startswith("pglib") or int(cells[2]) > most_buses:
            continue
        began = time.perf_counter()
        (ours,) = marketsim.clear(next(folder.rglob(f"{cells[1]}.m"))).summary["intervals"]
        slowest = max(slowest, time.perf_counter() - began)
        found = "inf." if ours["unserved_mw"] or ours["surplus_mw"] else f"{ours['objective']:.4e}"
        if found != cells[4]:
            differ += 1
            print(f"{cells[1]}: {found}, published {cells[4]}")
        else:
            agree, infeasible = agree + 1, infeasible + (found == "inf.")
    print(f"{agree} agree ({infeasible} as infeasible), {differ} differ; slowest {slowest:.1f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 1400)
