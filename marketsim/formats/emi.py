"""The Electricity Authority's half-hourly metering files: Grid_export and Generation_MD."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np
from pydantic import TypeAdapter, ValidationError

from marketsim.formats.tables import Cells
from marketsim.system.calendar import periods_in
from marketsim.system.errors import InputError, describe
from marketsim.system.values import Floats, TradingDate

KEY_COLUMNS = ("poc", "flow_direction", "gen_code", "fuel_code", "trading_date", "tp1")
KWH_A_MW = 500  # in half an hour
LARGEST_KWH = 1e10
FUELS = {
    "geo": "geothermal",
    "hyd": "hydro",
    "sol": "solar",
    "ele": "battery",
    "gas&oil": "gas",
}
DATE = TypeAdapter(TradingDate)


@dataclass(frozen=True)
class Metering:
    """MW in each trading period, by day and by exit point's site, fuel or station."""

    kind: str  # "Grid_export" or "Generation_MD"
    mw: dict[date, dict[str, Floats]]
    notes: list[str]


def is_metering(cells: Cells) -> bool:
    return "tp1" in cells.columns and ("poc" in cells.columns or "fuel_code" in cells.columns)


def read_metering(cells: Cells, by: str = "fuel_code") -> Metering:
    """Generation is added up `by` a column: `fuel_code`, or `gen_code` for stations."""
    export = "fuel_code" not in cells.columns
    needed = ["poc" if export else by, "trading_date", *(f"tp{n}" for n in range(1, 49))]
    for name in needed:
        if name not in cells.columns:
            raise InputError(f"{cells.path}, header: the column {name!r} is missing")
    subject, dated = (cells.columns.index(name) for name in needed[:2])
    periods = [cells.columns.index(f"tp{n}") for n in range(1, 51) if f"tp{n}" in cells.columns]
    expected = {"unit_measure": "kwh", "flow_direction": "x"}
    fixed = [(cells.columns.index(c), want) for c, want in expected.items() if c in cells.columns]
    by_day: dict[date, list[tuple[str, list[float]]]] = defaultdict(list)
    for k, row in enumerate(cells.rows):
        for column, want in fixed:
            if row[column].lower() != want:
                cause = f"expected {want!r}, as in Grid_export files (found {row[column]!r})"
                raise cells.error(k, f"{cells.columns[column]}: {cause}")
        try:
            day = DATE.validate_python(row[dated])
        except ValidationError as error:
            raise cells.error(k, f"trading_date{describe(error)}") from None
        name = row[subject][:3].upper() if export else row[subject].lower()
        kwh = _numbers(cells, k, periods) + [np.nan] * (50 - len(periods))
        by_day[day].append((name if export else FUELS.get(name, name), kwh))
    if not by_day:
        raise InputError(f"{cells.path}: has a header but no rows")
    metering, blanks = Metering("Grid_export" if export else "Generation_MD", {}, []), 0
    for day, rows in sorted(by_day.items()):
        mw = _fit_day(cells, day, np.array([kwh for _, kwh in rows]) / KWH_A_MW, metering.notes)
        blanks += int(np.isnan(mw).sum())
        totals = metering.mw[day] = {}
        for (name, _), values in zip(rows, np.nan_to_num(mw), strict=True):
            totals[name] = totals.get(name, 0) + values
    if blanks:
        metering.notes.append(f"{cells.path.name}: {blanks} blank half hours were read as 0 MW.")
    return metering


def _numbers(cells: Cells, row: int, columns: list[int]) -> list[float]:
    if cells.delimiter == ",":  # as published; a year has millions of cells, so try a row at once
        texts = cells.rows[row]
        with suppress(ValueError):
            kwh = [float(texts[c]) for c in columns if texts[c]]
            if sum(map(abs, kwh)) < LARGEST_KWH and all(texts[c] for c in columns[: len(kwh)]):
                return kwh + [np.nan] * (len(columns) - len(kwh))
    return [_number(cells, row, column) for column in columns]


def _number(cells: Cells, row: int, column: int) -> float:
    text = cells.numeral(row, column)
    if text in ("", "NULL"):
        return np.nan
    try:
        if abs(value := float(text)) < LARGEST_KWH:
            return value
    except ValueError:
        pass
    raise cells.error(row, f"{cells.columns[column]}: expected kWh (found {text!r})")


def _fit_day(cells: Cells, day: date, mw: Floats, notes: list[str]) -> Floats:
    """A day's values, one for each period. Older files mishandle the days the clocks change."""
    count = periods_in(day)
    filled = np.flatnonzero(~np.isnan(mw).all(axis=0)).tolist()
    by_clock = [0, 1, 2, 3, *range(6, 48)]
    if count == 46 and filled in (by_clock, by_clock[:-2]):
        short = "; the last is repeated for the two that are missing" * (len(filled) == 44)
        notes.append(
            f"{cells.path.name}: {day} skips TP5 and TP6, so its values were closed up{short}."
        )
        return mw[:, (filled + filled[-1:] * 2)[:46]]
    if count == 50 and filled == list(range(48)):
        notes.append(
            f"{cells.path.name}: {day} has 48 of its 50 periods; TP5 and TP6 are repeated."
        )
        return mw[:, [*range(6), *range(4, 48)]]
    if np.nan_to_num(mw[:, count:]).any():
        raise InputError(f"{cells.path}: {day} has {count} periods, but values after TP{count}")
    if missing := set(range(count)) - set(filled):
        raise InputError(f"{cells.path}: {day} has no values in TP{min(missing) + 1}")
    return mw[:, :count]
