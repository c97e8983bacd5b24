"""A year of `nz19-2024`: the market, the benchmark at three risk weights, and offers from its cuts.

python benchmarks/backtest_year.py FOLDER

Whatever FOLDER already holds is not run again.
"""

import sys
import time
from pathlib import Path

import pandas as pd

import marketsim
from marketsim.api.benchmark import benchmark

YEAR = {"start": "2024-01-01", "days": 366, "seed": 0}


def once(folder: Path, make, *arguments, **options) -> Path:
    if not (folder / "summary.json").exists():
        began = time.process_time()
        make(*arguments, out=folder, **options)
        print(f"{folder.name}: {time.process_time() - began:.0f} s", flush=True)
    return folder


def comparison(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "comparison.csv", index_col="measure")


def main(root: Path) -> None:
    rivers = {"hydro.rivers": True}
    market = once(root / "market", marketsim.run, "nz19-2024", settings=rivers, **YEAR)
    tables = {
        risk: comparison(once(root / f"risk-{risk:g}", benchmark, market, risk=risk))
        for risk in (0, 0.1, 0.3)
    }
    # Each benchmark costs final storage on cuts of its own, so only differences are comparable.
    table = pd.DataFrame({"market": tables[0].market} | {r: t.benchmark for r, t in tables.items()})
    for row in ("Final storage cost, $m", "Total cost, $m"):
        table.loc[row] = [0, *(-t.difference[row] for t in tables.values())]
    print(table.round(1).to_string())

    at_cost = {"agents.firms": {}, "strategies.water-value.file": root / "risk-0" / "policy.json"}
    cuts = once(root / "offers-from-cuts", marketsim.run, "nz19-2024", settings=at_cost, **YEAR)
    print(comparison(once(root / "clairvoyance", benchmark, cuts)).round(2).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
