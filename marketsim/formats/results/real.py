"""Scores a run against what really happened, and writes the two side by side.

docs/results.md defines the scores. Each is of the times that both sides have.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from marketsim.formats.emi.observed import NATIONAL, WHOLE_DAY
from marketsim.formats.results import pairs
from marketsim.formats.results.columns import TIME
from marketsim.formats.results.pairs import DAY, PERIOD, SIDES
from marketsim.formats.scenario.price_errors import errors
from marketsim.market.scenario import Scenario
from marketsim.system.calendar import PERIOD_HOURS, PERIOD_MINUTES, ZONE, periods_in
from marketsim.system.wording import listed

# For each of history's tables: the run's own, and the columns of names and values in both.
TABLES = {
    "prices": ("prices", "node", "price"),
    "storage": ("storage", "lake", "stored_gwh"),
    "generation": ("dispatch", "fuel", "mw"),
    "hvdc": ("flows", "line", "flow_mw"),
}
LAST_WEEK = 52
STILL_MW = 1e-3  # a flow smaller than this has no direction

Scores = dict[str, Any]


def compare_with_real(
    folder: Path, scenario: Scenario, real: Mapping[str, pd.DataFrame], notes: list[str]
) -> dict[str, dict[str, Scores]]:
    """Write real_prices.parquet and the like, and return the scores by table and then by name.

    `real` is as in `Past`, and `folder` holds the run's finished tables.
    """
    scorers: dict[str, Callable[[pd.DataFrame], Scores]] = {
        "prices": _price_scores,
        "storage": _storage_scores,
        "generation": _generation_scores,
        "hvdc": _flow_scores,
    }
    found = {}
    for kind, (table, name, value) in TABLES.items():
        if kind not in real or real[kind].empty:
            continue
        simulated = pairs.read_wide(folder / f"{table}.parquet", name, value)
        recorded = pairs.real_wide(real[kind], name, value)
        both, lakes = _pair(kind, simulated, recorded, folder)
        compared = set(both["name"].unique())
        if unused := [each for each in recorded.columns if each not in compared]:
            notes.append(f"The run has nothing to set beside the real {kind} of {listed(unused)}.")
        if both.empty:
            continue
        both = both.sort_values([DAY, PERIOD, "name"], ignore_index=True)
        _write(folder / f"real_{kind}.parquet", both, name)
        found[kind] = {
            str(each): {"covered": _periods(rows) / len(scenario.periods), **scorers[kind](rows)}
            for each, rows in both.groupby("name", observed=True)
        }
        if lakes and NATIONAL in compared:
            found[kind][NATIONAL]["lakes"] = lakes
    return found


def _pair(
    kind: str, simulated: pd.DataFrame, real: pd.DataFrame, folder: Path
) -> tuple[pd.DataFrame, list[str]]:
    """The pairs, and for storage the lakes in the nation's."""
    if simulated.empty or real.empty:
        return pd.DataFrame({"name": []}), []
    if kind == "storage":
        return pairs.storage_pairs(simulated, real)
    if kind == "generation":
        return pairs.generation_pairs(simulated, real), []
    if kind == "prices":
        load_mw = pairs.read_wide(folder / "prices.parquet", "node", "load_mw")
        return pairs.price_pairs(simulated, real, load_mw.sum() * PERIOD_HOURS), []
    return pairs.pair(simulated, real), []


def _write(path: Path, both: pd.DataFrame, name: str) -> None:
    # Periods count elapsed time from midnight, also on the days when the clocks change.
    elapsed = pd.to_timedelta((both[PERIOD] - 1).clip(lower=0) * PERIOD_MINUTES, unit="min")
    columns = {
        "time": pa.array(both[DAY].dt.tz_localize(ZONE) + elapsed).cast(TIME),
        DAY: pa.array(both[DAY]).cast(pa.date32()),
        PERIOD: pa.array(both[PERIOD], pa.int32()),
        name: pa.array(both["name"]).cast(pa.string()),
        **{side: pa.array(both[side], pa.float64()) for side in SIDES},
    }
    pq.write_table(pa.table(columns), path, compression="zstd")


def _periods(rows: pd.DataFrame) -> int:
    """How many trading periods some pairs stand for."""
    days = rows[DAY][rows[PERIOD] == WHOLE_DAY]
    return len(rows) - len(days) + sum(periods_in(day.date()) for day in days)


def _errors(rows: pd.DataFrame) -> Scores:
    # The simplest rival is a constant at the real mean. Its error is the standard deviation.
    rival = float(rows["real"].std(ddof=0))
    return errors(rows["simulated"], rows["real"]) | {"constant_root_mean_square_error": rival}


def _daily(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby(DAY)[SIDES].mean()


def weekly_groups(daily: pd.DataFrame) -> Any:
    """Week n starts on day 7n - 6 of its year, and week 52 takes the rest."""
    days = pd.DatetimeIndex(daily.index)
    week = np.minimum((days.day_of_year + 6) // 7, LAST_WEEK)
    return daily.groupby([days.year, week])


def _both(key: str, values: "pd.Series[float]") -> Scores:
    return {f"{side}_{key}": float(values[side]) for side in SIDES}


def _price_scores(rows: pd.DataFrame) -> Scores:
    daily = _daily(rows)
    return _both("mean", daily.mean()) | {
        "daily": _errors(daily),
        "weekly": _errors(weekly_groups(daily).mean()),
    }


def _storage_scores(rows: pd.DataFrame) -> Scores:
    daily = _daily(rows)
    return {
        **_both("opening_gwh", daily.iloc[0]),
        **_both("lowest_gwh", daily.min()),
        **_both("closing_gwh", daily.iloc[-1]),
        "first_day": f"{daily.index[0]:%Y-%m-%d}",
        "last_day": f"{daily.index[-1]:%Y-%m-%d}",
        "daily": _errors(daily),
    }


def _generation_scores(rows: pd.DataFrame) -> Scores:
    return _both("gwh", rows[SIDES].sum() * PERIOD_HOURS / 1000) | {"daily": _errors(_daily(rows))}


def _flow_scores(rows: pd.DataFrame) -> Scores:
    return {
        **_both("mean_mw", rows[SIDES].mean()),
        **_both("share_southward", (rows[SIDES] < -STILL_MW).mean()),
        "daily": _errors(_daily(rows)),
    }
