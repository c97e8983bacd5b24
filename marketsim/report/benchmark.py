"""The report on a competitive benchmark."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from marketsim.formats.results.run import Results
from marketsim.report import figures
from marketsim.report.page import COLOURS, Section, canvas, styled, write_page
from marketsim.studies.benchmark.backtest import Backtest
from marketsim.studies.benchmark.comparison import BEFORE_CONTRACTS

BLUE, ORANGE = COLOURS[:2]
CURVES, POINTS = 4, 41


def write_benchmark_report(
    ours: Results, market: Results | None, table: pd.DataFrame, test: Backtest
) -> None:
    s, method, node = ours.summary, test.method, ours.key_nodes[0]
    row = table.set_index("measure")
    headlines = {f"Mean price at {node}": f"${s['mean_price'][node]:,.2f}/MWh"}
    rents = ["Rent"]
    if ours.rows("storage") and "Rent net of storage, $m" in row.index:
        rents.append("Rent net of storage")
    if market and market.settings.contracts:
        rents = [name + BEFORE_CONTRACTS for name in rents]
    for name in ("Thermal cost", *rents):
        headlines[name] = f"${row.benchmark[f'{name}, $m']:,.2f}m"
    for name in ("Total cost", *rents) if market else ():
        title = f"The market's extra {name.lower().removeprefix('total ')}"
        extra = round(row.difference[f"{name}, $m"], 2)
        headlines[title] = f"{'-' if extra < 0 else '+'}${abs(extra):,.2f}m"
    lead = f"Perfect competition: {s['periods']:,} periods from {s['start'][:10]}."
    if test.weekly:
        lead += (
            f" Water values are trained each fortnight for {method.iterations:,} iterations on "
            f"{method.years} sample years, "
        )
        lead += (
            f"with a weight of {method.risk:g} on the worst." if method.risk else "risk neutral."
        )
    runs = {"Benchmark": ours} | ({"Market": market} if market else {})
    with styled():
        text = (
            "Final storage cost is the expected cost of the following year, so only differences "
            "in it have meaning. Rent is revenue less cost, and net rent adds the worth "
            "of the water and charge that a firm gained. The benchmark's prices are "
            "capped at $1,000/MWh, or $10,000 in a shortage."
        )
        title = "Market beside benchmark" if market else "Totals"
        sections = [
            Section(title, text, table=table.rename(columns=str.capitalize)),
            Section("Prices", f"At {node}.", _prices(runs, node)),
            Section("Generation by fuel", "In the benchmark.", figures.generation(ours)),
        ]
        sections += (
            []
            if test.weekly is None
            else [
                Section(
                    "Storage",
                    "The fan is what the first policy does in the sample years of inflow.",
                    _storage(runs, test),
                ),
                Section(
                    "Water values",
                    "The cuts that were used, with all reservoirs equally full. They are accurate "
                    "only near the storage that they were trained for, which the dot marks.",
                    _water_values(ours, test),
                ),
            ]
        )
        write_page(
            ours.folder, f"Benchmark: {s['scenario']}", lead, headlines, s["notes"], sections
        )


def _prices(runs: dict[str, Results], node: str) -> Figure:
    figure, (left, right) = canvas(2, width_ratios=[2.2, 1])
    for name, run in runs.items():
        price = run.table("prices", ["time", "price"], node=node).set_index("time").price
        long = run.summary["days"] > figures.DAILY_AFTER_DAYS
        left.plot(price.resample("D").mean() if long else price, label=name)
        right.plot(np.linspace(0, 100, len(price)), np.sort(price)[::-1])
    left.set_title("Daily means" if long else "By trading period")
    right.set(title="Duration curve", xlabel="% of periods at or above")
    figures.date_axis(left)
    for axes in (left, right):
        figures.price_axis(axes, np.concatenate([line.get_ydata() for line in axes.lines]))
    figures.legend_above(left)
    return figure


def _national_gwh(run: Results, test: Backtest) -> "pd.Series[Any]":
    if run.rows("storage"):
        return run.table("storage", ["time", "stored_gwh"]).groupby("time").stored_gwh.sum()
    wide = run.table("rivers").pivot_table(index="time", columns="place", values="storage_mm3")
    mwh = test.catchments.stored_mwh(wide[list(test.catchments.rivers.places)].to_numpy())
    return pd.Series(mwh.sum(axis=1) / 1000, wide.index)


def _storage(runs: dict[str, Results], test: Backtest) -> Figure:
    figure, (left, right) = canvas(2, width_ratios=[1, 1.6])
    fan = test.fan_gwh()
    for (name, run), colour in zip(runs.items(), (BLUE, ORANGE), strict=False):
        gwh = _national_gwh(run, test)
        for axes in (left, right):
            axes.plot(gwh, color=colour, label=name, zorder=3)
    weeks = gwh.index[0] + pd.to_timedelta(7 * np.arange(fan.shape[1]), "D")
    for low, label in ((0, "All sample years"), (25, "Middle half")):
        band = np.percentile(fan, [low, 100 - low], axis=0)
        right.fill_between(weeks, *band, color="#6b7280", alpha=0.15 + low / 200, lw=0, label=label)
    left.set(title="What happened", ylabel="GWh")
    right.set(title="The year ahead", ylabel="GWh", ylim=(0, None))
    for axes in (left, right):
        figures.date_axis(axes, most=6 if axes is left else 9)
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _water_values(ours: Results, test: Backtest) -> Figure:
    figure, (axes,) = canvas()
    count = test.catchments.rivers.reservoirs
    full, energy = test.catchments.capacity_mm3[:count], test.catchments.rivers.mwh_per_mm3[:count]
    shares, total_gwh = np.linspace(0, 1, POINTS), full @ energy / 1000
    gwh = _national_gwh(ours, test)
    for week in np.unique(np.linspace(0, len(test.used) - 1, CURVES).round().astype(int)):
        value = test.used[week].water_value(shares[:, None] * full) @ full / (1000 * total_gwh)
        row = min(week * 7 * 48, len(gwh) - 1)
        (line,) = axes.plot(shares * total_gwh, value, label=f"Week of {gwh.index[row]:%d %b %Y}")
        now = gwh.iloc[row]
        axes.plot(now, np.interp(now, shares * total_gwh, value), "o", color=line.get_color())
    figures.price_axis(axes, np.concatenate([line.get_ydata() for line in axes.lines]))
    axes.set_xlabel("National storage, GWh")
    figures.legend_above(axes)
    return figure
