"""Runs whole years by the command line, and prints how lively each is beside the real market.

python benchmarks/real_years.py HISTORY... [--set KEY=VALUE]...        (Linux or macOS)
python benchmarks/real_years.py [--seeds N]                            (drawn years)

With history, it runs 2017, 2020 and 2024. Without, it draws 2024 once for each seed.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from run_scaling import measure
from run_speed import YEARS

from marketsim.studies.realism.statistics import side_by_side, statistics_of

DRAWN_YEAR = 2024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", nargs="*")
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--seeds", type=int, help="how many years to draw; by default 3")
    parser.add_argument("--days", type=int, help="run only the first days of each year")
    arguments = parser.parse_args()
    if arguments.history and arguments.seeds is not None:
        parser.error("--seeds is for drawn years, so give no history with it")
    options = [f"--history={folder}" for folder in arguments.history]
    options += [f"--set={setting}" for setting in arguments.set]
    runs = {str(year): (year, 0) for year in YEARS}
    if not arguments.history:
        runs = {f"Seed {seed}": (DRAWN_YEAR, seed) for seed in range(arguments.seeds or 3)}
    with tempfile.TemporaryDirectory() as scratch:
        folders = {name: Path(scratch, name) for name in runs}
        for name, (year, seed) in runs.items():
            days = arguments.days or YEARS[year]
            run = measure(
                "nz19", f"{year}-01-01", days, f"--seed={seed}", *options, out=folders[name]
            )
            print(f"{name}: {run.seconds:.0f} s, {run.peak_mb:.0f} MB, report included")
            if arguments.history:
                show(run.summary["against_real"])
            print(f"  Unserved load, MWh: {run.summary['unserved_mwh']:,.0f}", flush=True)
        # Only now, as Linux counts this process's memory in the peak of any run that it starts.
        found = {name: statistics_of(folder) for name, folder in folders.items()}
    table = side_by_side(pd.concat(found, names=["span"]).reset_index("span"))
    print(table.set_index(["Subject", "Statistic"]).to_string())


def show(scores: dict) -> None:
    """How closely a run follows its year."""
    weekly = scores["prices"]["NZ"]["weekly"]
    correlation = "none" if weekly["correlation"] is None else f"{weekly['correlation']:.2f}"
    print(
        f"  Weekly price: bias {weekly['bias']:+.0f}, correlation {correlation}, "
        f"RMSE {weekly['root_mean_square_error']:.0f}, "
        f"RMSE of the real mean {weekly['constant_root_mean_square_error']:.0f}"
    )
    daily = scores["storage"]["NZ"]["daily"]
    print(
        f"  Daily storage: RMSE {daily['root_mean_square_error']:.0f}, "
        f"RMSE of the real mean {daily['constant_root_mean_square_error']:.0f}"
    )


if __name__ == "__main__":
    main()
