"""Clears real cases, and compares them with vSPD's results. Prints a table and draws a chart.

python benchmarks/vspd_accuracy.py FOLDER [CHART.png]

FOLDER has a subfolder for each case, with input.gdx and vSPD's Node, Summary and Island results.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import marketsim
from marketsim.report.page import canvas, styled


def compare(folder: Path) -> pd.DataFrame:
    results = marketsim.clear(folder / "input.gdx")
    nodes, summary, islands = (
        pd.read_csv(folder / f"{name}Results.csv.gz") for name in ("Node", "Summary", "Island")
    )
    nodes["time"] = nodes.DateTime.map(
        dict(zip(summary.DateTime, results.prices.time.unique(), strict=True))
    )
    both = nodes.merge(results.prices, left_on=["time", "Node"], right_on=["time", "node"])
    both["error"] = (both.price - both["Price ($/MWh)"]).abs()
    both["active"] = (both["Generation (MW)"] != 0) | (both["Load (MW)"] != 0)
    objective = np.abs(
        summary.SystemOFV - [i["objective"] for i in results.summary["intervals"]]
    ).max()
    reserve = np.abs(
        islands[["FIR Price ($/MWh)", "SIR Price ($/MWh)"]].to_numpy().ravel()
        - results.reserves.price
    ).max()
    print(
        f"| `{folder.name}` | {len(summary)} | {objective:.4f} | {reserve:.4f} | "
        f"{both.error[both.active].max():.4f} "
        f"| {100 * (both.error <= 0.01).mean():.2f} | {both.error.max():.2f} |"
    )
    return both


def chart(prices: pd.DataFrame, path: str) -> None:
    with styled():
        figure, (left, right) = canvas(2, 3.8)
        left.plot(prices["Price ($/MWh)"], prices.price, ".", markersize=3)
        left.set(
            title=f"{len(prices):,} node prices", xlabel="vSPD, $/MWh", ylabel="marketsim, $/MWh"
        )
        for scale, axis in ((left.set_xscale, left.xaxis), (left.set_yscale, left.yaxis)):
            scale("symlog", linthresh=10)
            axis.set_major_formatter("{x:,.0f}")
        errors = [prices.error[prices.active == flag].clip(lower=1e-6) for flag in (True, False)]
        right.hist(
            errors,
            np.logspace(-6, 1, 22),
            log=True,
            label=["Nodes with load or generation", "Idle nodes"],
        )
        right.axvline(0.01, color="black", linewidth=0.8, label="One cent")
        right.set(title="Differences", xscale="log", xlabel="$/MWh", ylabel="Prices")
        right.xaxis.set_major_formatter("{x:g}")
        right.yaxis.set_major_formatter("{x:,.0f}")
        right.minorticks_off()
        right.set_ylim(top=4e5)
        right.legend(loc="upper left", ncols=2, frameon=True, framealpha=1, edgecolor="white")
        figure.savefig(path, dpi=100)


if __name__ == "__main__":
    found = pd.concat(
        compare(case.parent) for case in sorted(Path(sys.argv[1]).glob("*/input.gdx"))
    )
    if len(sys.argv) > 2:
        chart(found, sys.argv[2])
