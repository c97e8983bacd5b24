"""What really happened, for a run to be compared with: prices, output by fuel and HVDC flow."""

from collections import defaultdict

import numpy as np
import pandas as pd

from marketsim.formats.emi.metering import KWH_A_MW
from marketsim.formats.emi.observed import NATIONAL, WHOLE_DAY
from marketsim.formats.emi.statuses import FINAL, STATUSES
from marketsim.formats.history.day_rows import DAY, between, by_period
from marketsim.formats.history.demand import MOST_LACKING_MW, lacking_mw
from marketsim.formats.history.frame import Frame
from marketsim.formats.history.matching import THERMAL
from marketsim.formats.history.meters import Meters
from marketsim.formats.history.past import Past
from marketsim.system.network import KEY_NODES
from marketsim.system.wording import counted

ENOUGH = 0.9  # of the days of a node's longest series, for a finer one to be preferred
SOUTH_END, NORTH_END = "BEN", "HAY"


def add_real(past: Past, frame: Frame, meters: Meters) -> None:
    tables = {
        "prices": _prices(frame, past.notes),
        "generation": _generation(frame, meters),
        "thermal": _thermal(frame, meters),
        "hvdc": _hvdc(frame),
    }
    past.real |= {name: table for name, table in tables.items() if len(table)}


def _long(frame: Frame, wide: pd.DataFrame, name: str, value: str) -> pd.DataFrame:
    """From a table by period, with a column for each `name`, to the run's rows."""
    first_periods = frame.day_starts[:-1].repeat(np.diff(frame.day_starts))
    number = np.array(frame.periods) - first_periods + 1
    labelled = wide.assign(**{DAY: frame.day_of, "trading_period": number})[frame.in_run]
    rows = labelled.melt([DAY, "trading_period"], var_name=name, value_name=value).dropna()
    return rows.sort_values([DAY, "trading_period"], kind="stable", ignore_index=True)


def _generation(frame: Frame, meters: Meters) -> pd.DataFrame:
    """A fuel has no figure while a large part of it is missing from the file."""
    fuels = np.array([station.fuel for station in meters.stations])
    lacking = lacking_mw(frame, meters)
    covered = meters.mw.notna().any(axis=1)
    too_few = lacking.sum(axis=1) > MOST_LACKING_MW
    mw = {}
    for fuel in sorted(set(fuels[meters.mw.notna().any()])):
        own = meters.mw.loc[:, fuels == fuel]
        incomplete = too_few & (lacking.loc[:, fuels == fuel].sum(axis=1) > MOST_LACKING_MW / 2)
        if fuel != "other" or own.max(axis=None) > 0:
            mw[str(fuel)] = own.sum(axis=1).where(covered & ~incomplete)
    return _long(frame, pd.DataFrame(mw, index=frame.periods), "fuel", "mw")


def _thermal(frame: Frame, meters: Meters) -> pd.DataFrame:
    """Each meter of a thermal station, under the name of the plant that it is matched to."""
    mw: dict[str, pd.Series[float]] = {}
    for number, station in enumerate(meters.stations):
        plant = station.row.plant
        if plant and station.fuel in THERMAL and meters.mw[number].notna().any():
            own = meters.mw[number]
            mw[plant] = own.add(mw[plant], fill_value=0) if plant in mw else own
    return _long(frame, pd.DataFrame(mw, index=frame.periods), "plant", "mw")


def _hvdc(frame: Frame) -> pd.DataFrame:
    """At mid-line, as the scenario's flow is: the mean of the two ends."""
    table = frame.archive.tables.get("hvdc")
    if table is None or frame.link is None:
        return pd.DataFrame()
    meters = table.assign(meter=table["site"] + table["flow_direction"])
    mw = by_period(meters, "meter", frame.periods) / KWH_A_MW
    mw = mw.reindex(columns=[end + way for end in (SOUTH_END, NORTH_END) for way in "XI"])
    ends = [mw[f"{SOUTH_END}X"] - mw[f"{SOUTH_END}I"], mw[f"{NORTH_END}I"] - mw[f"{NORTH_END}X"]]
    northward = pd.concat(ends, axis=1).mean(axis=1)
    line = frame.system.network.lines[frame.link]
    runs_south = line.from_node == frame.node_of(NORTH_END) or line.to_node == frame.node_of(
        SOUTH_END
    )
    flow = -northward if runs_south else northward
    return _long(frame, flow.to_frame(line.name), "line", "flow_mw")


def _prices(frame: Frame, notes: list[str]) -> pd.DataFrame:
    """One series for each node: one point's prices, be they half-hourly or daily."""
    if "prices" not in frame.archive.tables:
        return pd.DataFrame()
    table = between(frame.archive.tables["prices"], *frame.run_days)
    table = table.assign(rank=table["status"].map(STATUSES.index)).sort_values(
        "rank", kind="stable"
    )
    # A day that has no final price takes the next best, and the note says so.
    table = table.drop_duplicates([DAY, "point", "daily", "series"])
    by_node = defaultdict(list)
    for _, series in table.groupby(["point", "daily", "series"]):
        point = series["point"].iloc[0]
        is_point = point[3:].isdecimal() or point in map(str.upper, frame.system.network.index)
        node = NATIONAL if point == NATIONAL else frame.node_of(point) if is_point else None
        if node:
            by_node[node].append(series)
    parts = []
    used = defaultdict(list)
    for node, candidates in by_node.items():
        series = _best(node, candidates)
        used[_described(frame, series)].append(_where(node, series))
        if series["daily"].iloc[0]:
            rows = pd.DataFrame({DAY: series[DAY], "trading_period": WHOLE_DAY, "node": node})
            parts.append(rows.assign(price=series["tp1"]))
        else:
            wide = by_period(series.assign(node=node), "node", frame.periods)
            parts.append(_long(frame, wide, "node", "price"))
    if not parts:
        return pd.DataFrame()
    said = [f"{how} for {', '.join(sorted(nodes))}" for how, nodes in sorted(used.items())]
    notes.append(f"Real prices are {'; '.join(said)}.")
    rows = pd.concat(parts).astype({DAY: frame.day_of.dtype})
    return rows.sort_values([DAY, "trading_period", "node"], ignore_index=True)


def _best(node: str, candidates: list[pd.DataFrame]) -> pd.DataFrame:
    """Of those that cover most of the run: the finest, the most final, and the most central."""
    most_days = max(map(len, candidates))

    def drawbacks(series: pd.DataFrame) -> tuple[object, ...]:
        first = series.iloc[0]
        point = first["point"]
        kilovolts = int(point[3:6]) if point[3:6].isdecimal() else 0
        return (
            len(series) < ENOUGH * most_days,
            first["daily"],
            series["rank"].median(),
            point not in KEY_NODES,
            point[:3] != node.upper(),
            -kilovolts,
            point,
            "price_trends" not in first["series"].lower(),  # the Authority's own report
            first["series"],
        )

    return min(candidates, key=drawbacks)


def _described(frame: Frame, series: pd.DataFrame) -> str:
    first = series.iloc[0]
    how = f"daily, from {first['series']}," if first["daily"] else "half-hourly"
    days = series["status"].value_counts(sort=False)
    if len(days) > 1:
        mixed = [f"{status} on {counted(count, 'day')}" for status, count in days.items()]
        how += f" ({', '.join(mixed)})"
    elif first["status"] != FINAL:
        how += f" ({first['status']})"
    run_days = (frame.run_days[1] - frame.run_days[0]).days + 1
    return how + f" on {counted(len(series), 'day')}" * (len(series) < run_days)


def _where(node: str, series: pd.DataFrame) -> str:
    point = series["point"].iloc[0]
    return node if point in (node.upper(), f"{node}2201") else f"{node} (at {point})"
