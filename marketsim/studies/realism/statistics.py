"""Statistics of how lively a market is. docs/fitting.md defines each.

One function gives both the simulated figure and the real one, over the same days or periods.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import SupportsFloat

import numpy as np
import pandas as pd

from marketsim.formats.results.pairs import DAY, SIDES
from marketsim.formats.scenario.folder import load_scenario
from marketsim.studies.realism.beside import Beside
from marketsim.studies.realism.stacks import DEAR, FLOOR
from marketsim.studies.realism.trace import read_trace
from marketsim.system.calendar import PERIOD_HOURS, PERIODS_A_DAY

COLUMNS = ["subject", "statistic", *SIDES]
APART = 1.2
ON_MW = 20
STILL_MW = 1e-3  # a flow smaller than this has no direction
LEAST_SHARE = 0.5  # of the run that the record must cover, for a real figure to be given
LABELS = {
    "mean": "Mean, $/MWh",
    "days_under_10": "Days under $10",
    "days_over_500": "Days over $500",
    "day_to_day_move_percent": "Day-to-day move, %",
    "days_apart": "Days apart",
    "half_hourly_move_percent": "Half-hourly move, %",
    "within_day_spread_percent": "Within-day spread, %",
    "periods_under_5_percent": "Periods under $5, %",
    "periods_over_twice_median_percent": "Periods over twice the day's median, %",
    "highest": "Highest, $/MWh",
    "periods_over_1000": "Periods over $1,000",
    "mean_mw": "Mean, MW",
    "percentile_1_mw": "1st percentile, MW",
    "percentile_99_mw": "99th percentile, MW",
    "periods_reversed_percent": "Periods in reverse, %",
    "mw_at_1_or_less": "MW at $1 or less",
    "mw_within_20_percent": "MW within 20% of the price",
    "multiple_200_mw_down": "Price 200 MW down, as a multiple",
    "multiple_200_mw_up": "Price 200 MW up, as a multiple",
    "multiple_500_mw_up": "Price 500 MW up, as a multiple",
    "mw_at_1000_or_more": "MW at $1,000 or more",
    "gwh": "Output, GWh",
    "starts": "Starts",
    "starts_after_a_day_off": "Starts after a day or more off",
    "low_output_mw": "Low output when on, MW",
    "lowest_gwh": "Lowest, GWh",
    "closing_gwh": "Closing, GWh",
}

Figures = dict[str, SupportsFloat]
Row = tuple[str, str, float, float]


def statistics_of(results: str | Path) -> pd.DataFrame:
    """The statistics of the run in this folder, with the real ones if it had history."""
    folder = Path(results)
    scenario = load_scenario(folder / "scenario")
    return statistics(Beside(read_trace(folder, scenario), scenario))


def statistics(run: Beside) -> pd.DataFrame:
    """A table with the `COLUMNS`. A figure that cannot be had is NaN."""
    nodes = list(run.scenario.settings.report.nodes)
    rows = [*_rows("National daily price", daily_prices, run.daily_price())]
    if len(nodes) > 1:
        first = run.daily_price(nodes[0]).clip(lower=FLOOR)
        last = run.daily_price(nodes[-1]).clip(lower=FLOOR)
        rows += _rows(f"Daily prices at {nodes[0]} and {nodes[-1]}", _apart, first / last)
    node = run.best_recorded(nodes)
    rows += _rows(f"Half-hourly price at {node}", half_hourly_prices, run.half_hourly_price(node))
    for name, median in run.trace.stack.median().items():
        rows.append(("Offers in a median period", str(name), float(median), np.nan))
    for line, flow_mw in run.links_mw().items():
        rows += _rows(f"Flow on {line}", _flows, flow_mw)
    if len(run.trace.stored_gwh.columns):
        rows += _rows("Storage", _storage, run.storage_gwh())
    if len(run.trace.thermal_mw.columns):
        rows += _rows("Thermal plant", _energy, run.thermal_mw())
    for station, output_mw in run.stations_mw().items():
        rows += _rows(station, running, output_mw)
    return pd.DataFrame(rows, columns=COLUMNS)


def _rows(
    subject: str, measure: "Callable[[pd.Series[float]], Figures]", both: pd.DataFrame
) -> Iterator[Row]:
    on_record = both["real"].notna()
    real = {}
    if on_record.mean() >= LEAST_SHARE:
        both = both.where(on_record, axis=0)
        real = measure(both["real"])
    for name, value in measure(both["simulated"]).items():
        yield subject, name, float(value), float(real.get(name, np.nan))


def daily_prices(price: "pd.Series[float]") -> Figures:
    """Of $/MWh on consecutive days, with NaN for any that is missing."""
    logs = pd.Series(np.log(price.clip(lower=FLOOR)))
    return {
        "mean": price.mean(),
        "days_under_10": (price < 10).sum(),
        "days_over_500": (price > 500).sum(),
        "day_to_day_move_percent": 100 * logs.diff().abs().dropna().median(),
    }


def _apart(ratio: "pd.Series[float]") -> Figures:
    return {"days_apart": ((ratio > APART) | (1 / ratio > APART)).sum()}


def half_hourly_prices(price: "pd.Series[float]") -> Figures:
    """Of $/MWh in consecutive periods, by trading date and period, with NaN for any missing."""
    days = price.groupby(DAY)
    percent = 100 / price.mean() if price.mean() > 0 else np.nan
    spikes = price > 2 * days.transform("median").clip(lower=FLOOR)
    return {
        "half_hourly_move_percent": percent * days.diff().abs().mean(),
        "within_day_spread_percent": percent * days.std(ddof=0).mean(),
        "periods_under_5_percent": 100 * (price < 5).sum() / price.count(),
        "periods_over_twice_median_percent": 100 * spikes.sum() / price.count(),
        "highest": price.max(),
        "periods_over_1000": (price > DEAR).sum(),
    }


def _flows(mw: "pd.Series[float]") -> Figures:
    return {
        "mean_mw": mw.mean(),
        "percentile_1_mw": mw.quantile(0.01),
        "percentile_99_mw": mw.quantile(0.99),
        "periods_reversed_percent": 100 * (mw < -STILL_MW).sum() / mw.count(),
    }


def _storage(gwh: "pd.Series[float]") -> Figures:
    return {"lowest_gwh": gwh.min(), "closing_gwh": gwh.dropna().iloc[-1]}


def _energy(mw: "pd.Series[float]") -> Figures:
    return {"gwh": mw.sum() * PERIOD_HOURS / 1000}


def running(mw: "pd.Series[float]") -> Figures:
    """Of a plant's output in consecutive periods. One that is missing is passed over."""
    mw = mw.dropna()
    on = np.flatnonzero(mw > ON_MW)
    periods_off = np.diff(on, prepend=-1) - 1  # just before each period that it is on
    return _energy(mw) | {
        "starts": np.count_nonzero(periods_off),
        "starts_after_a_day_off": np.count_nonzero(periods_off >= PERIODS_A_DAY),
        "low_output_mw": mw.iloc[on].quantile(0.05),
    }


def side_by_side(rows: pd.DataFrame) -> pd.DataFrame:
    """Statistics as text, with a column for each `span`, and real figures in brackets."""
    real = rows["real"].map(lambda value: f" ({spell_figure(value)})" * bool(pd.notna(value)))
    rows = rows.assign(text=rows["simulated"].map(spell_figure) + real)
    keys = ["subject", "statistic"]
    wide = rows.pivot(index=keys, columns="span", values="text")
    order = pd.MultiIndex.from_frame(_in_order(rows[keys].drop_duplicates()))
    wide = wide.reindex(index=order, columns=rows["span"].unique()).fillna("").reset_index()
    wide["statistic"] = wide["statistic"].map(LABELS)
    wide.columns.name = None
    return wide.rename(columns={key: key.capitalize() for key in keys})


def _in_order(keys: pd.DataFrame) -> pd.DataFrame:
    """A subject that only a later span has goes after the last one that is of its kind."""
    kinds = keys.groupby("subject", sort=False)["statistic"].transform("first")
    return keys.iloc[np.argsort(pd.factorize(kinds)[0], kind="stable")]


def spell_figure(value: float) -> str:
    """With about three digits, or a dash if there is none."""
    if np.isnan(value):
        return "-"
    if abs(value) >= 100 or value == round(value):
        return f"{value:z,.0f}"
    return f"{value:z.1f}" if abs(value) >= 10 else f"{value:z.2f}"
