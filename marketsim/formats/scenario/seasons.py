"""Reads a scenario's tables of typical values by month and by hour."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from marketsim.formats.text.forms import find_table
from marketsim.formats.text.limits import MOST_DETAILS
from marketsim.formats.text.tables import Table, read_table
from marketsim.system.assets import System
from marketsim.system.errors import InputError
from marketsim.system.values import Floats, Megawatts, Name, Record
from marketsim.world.inputs import Maintenance, Seasons

Factor = Annotated[float, Field(ge=0, le=100)]
Gwh = Annotated[float, Field(ge=0, le=1e7)]
Month = Annotated[int, Field(ge=1, le=12)]


class MonthRow(Record):
    month: Month
    demand_factor: Factor = 1
    storage_mean_gwh: Gwh | None = None
    storage_sd_gwh: Gwh | None = None
    opening_gwh: Gwh | None = None


class HourRow(Record):
    hour: Annotated[int, Field(ge=0, le=23)]
    winter_weekday: Factor
    winter_weekend: Factor
    summer_weekday: Factor
    summer_weekend: Factor


class InflowRow(Record):
    lake: Name
    month: Month
    mw: Megawatts
    usual_gwh: Gwh | None = None


def read_seasons(folder: Path, system: System, with_series: Collection[str] = ()) -> Seasons:
    """A lake `with_series` of its inflow may have no usual one, which is then 0."""
    found: dict[str, Any] = {}
    if path := find_table(folder, "months.csv"):
        months = read_table(path, MonthRow, most=MOST_DETAILS)
        found = {
            name: _column(months, "month", range(1, 13), name) for name in MonthRow.model_fields
        }
        del found["month"]
        if (found["storage_mean_gwh"] is None) != (found["storage_sd_gwh"] is None):
            raise InputError(f"{months.path}: give storage_mean_gwh and storage_sd_gwh together")
        capacity_gwh = system.lake_capacity_mwh.sum() / 1000
        for name in ("storage_mean_gwh", "opening_gwh") if system.lakes else ():
            if found[name] is not None and found[name].max() > capacity_gwh:
                raise InputError(f"{months.path}, {name}: the lakes hold only {capacity_gwh:g} GWh")
    if path := find_table(folder, "daily_shape.csv"):
        hours = read_table(path, HourRow, most=MOST_DETAILS)
        columns = [
            _column(hours, "hour", range(24), name) for name in list(HourRow.model_fields)[1:]
        ]
        found["daily_shape"] = np.array(columns).T.reshape(24, 2, 2)
    lakes = [lake.name for lake in system.lakes]
    optional = all(lake in with_series for lake in lakes)
    inflows = read_table(folder / "inflows.csv", InflowRow, optional, MOST_DETAILS)
    inflows.refer("lake", lakes)
    inflows.unique("lake", "month")
    inflow_mw = np.full((12, len(lakes)), np.nan)
    for row in inflows.records:
        inflow_mw[row.month - 1, lakes.index(row.lake)] = row.mw
    inflow_mw[:, np.isin(lakes, list(with_series)) & np.isnan(inflow_mw).all(axis=0)] = 0
    for month, lake in np.argwhere(np.isnan(inflow_mw)):
        raise InputError(f"{inflows.path}: {lakes[lake]} has no row for month {month + 1}")
    found["maintenance"] = _maintenance(folder, system)
    return Seasons(inflow_mw=inflow_mw, lake_storage_gwh=_usual_gwh(inflows, system), **found)


def _usual_gwh(inflows: Table[InflowRow], system: System) -> Floats:
    """(month, lake): its usual storage, or NaN throughout for a lake that has none."""
    lakes = {lake.name: k for k, lake in enumerate(system.lakes)}
    given = {row.lake for row in inflows.records if row.usual_gwh is not None}
    usual_gwh = np.full((12, len(lakes)), np.nan)
    for k, row in enumerate(inflows.records):
        if row.lake not in given:
            continue
        if row.usual_gwh is None:
            raise inflows.error(k, f"usual_gwh: a value is required, as {row.lake} has others")
        capacity_gwh = system.lakes[lakes[row.lake]].capacity_gwh
        if row.usual_gwh > capacity_gwh:
            raise inflows.error(k, f"usual_gwh: {row.lake} holds only {capacity_gwh:g} GWh")
        usual_gwh[row.month - 1, lakes[row.lake]] = row.usual_gwh
    return usual_gwh


def _maintenance(folder: Path, system: System) -> tuple[Maintenance, ...]:
    table = read_table(folder / "maintenance.csv", Maintenance, True, MOST_DETAILS)
    table.refer("plant", system.named)
    table.unique("fuel", "plant", "first_month", "last_month", "days")
    return tuple(table.records)


def _column(table: Table[Any], key: str, keys: range, name: str) -> Floats | None:
    """A column in the order of its keys, or None if it is empty throughout."""
    table.unique(key)
    values = {getattr(row, key): getattr(row, name) for row in table.records}
    for missing in sorted(set(keys) - values.keys()):
        raise InputError(f"{table.path}: there is no row for {key} {missing}")
    if all(value is None for value in values.values()):
        return None
    given = [name in row.model_fields_set for row in table.records]
    for k in range(len(given)):
        if any(given) and not given[k]:
            raise table.error(k, f"{name}: a value is required, as other rows have one")
    return np.array([values[k] for k in keys], dtype=float)
