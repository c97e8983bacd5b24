"""Observed prices and hydro storage: plain tables, and the layouts in which they are published."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import TypeAdapter, ValidationError

from marketsim.formats.tables import Cells, read_cells
from marketsim.system.calendar import ZONE, period_of
from marketsim.system.errors import InputError, describe, unknown
from marketsim.system.values import LARGEST_PRICE, Moment

# What each column may be called: the plain name first, then the publishers'.
DATE = ("trading_date", "tradingdate", "date", "period_start")
PERIOD = ("trading_period", "tradingperiod")
NODE = ("node", "pointofconnection", "region_id")
PRICE = ("price", "dollarspermegawatthour", "price_($/mwh)")
STORAGE = ("storage_gwh", "national_energy_equivalent_gwh", "daily_storage")
COLUMNS = (*DATE, *PERIOD, *NODE, *PRICE, *STORAGE)

NATIONAL = "NZ"
WHOLE_DAY = 0  # in place of a trading period
MISSING = ("", "NA", "N/A", "NAN", "NULL")
LARGEST_GWH = 1e5
MOMENT = TypeAdapter(Moment)

Key = tuple[date, int, str]


@dataclass(frozen=True)
class Prices:
    """$/MWh, with a row for each (trading date, trading period) and a column for each series."""

    table: pd.DataFrame

    @property
    def daily(self) -> bool:
        return bool(self.table.index[0][1] == WHOLE_DAY)


class _Values:
    """Collects values from several files, and refuses any that is given twice."""

    def __init__(self, lowest: float, highest: float, unit: str) -> None:
        self.lowest, self.highest, self.unit = lowest, highest, unit
        self.values: dict[Key, float] = {}
        self._sources: dict[Key, tuple[Path, int]] = {}

    def add(self, key: Key, cells: Cells, row: int, column: int) -> None:
        if key in self._sources:
            path, number = self._sources[key]
            when = f"{key[0]} period {key[1]}" if key[1] else key[0]
            other = "" if path == cells.path else f"{path}, "
            raise cells.error(row, f"{key[2]} on {when} is also in {other}row {number}")
        self._sources[key] = cells.path, cells.numbers[row]
        if (text := cells.numeral(row, column)).upper() in MISSING:
            return
        try:
            value = float(text)
        except ValueError:
            value = np.nan
        if not self.lowest <= value <= self.highest:
            expected = f"{self.unit}, from {self.lowest:.0f} to {self.highest:.0f}"
            raise cells.error(row, f"{cells.columns[column]}: expected {expected} (found {text!r})")
        self.values[key] = value


def read_prices(paths: Sequence[Path], wanted: Collection[str] = ()) -> Prices:
    """Series are named in capitals. With `wanted`, only those are read, and each must be there."""
    found, seen = _Values(-LARGEST_PRICE, LARGEST_PRICE, "$/MWh"), set[str]()
    for path in paths:
        cells = _cells(path)
        node, price = _find(cells, NODE), _find(cells, PRICE)
        if node is not None and price is None:
            raise InputError(f"{path}, header: the column 'price' is missing")
        # Without a price column, each series has a column of its own.
        wide = [
            (name.upper(), c)
            for c, name in enumerate(cells.columns)
            if name not in (*DATE, *PERIOD, "period_end", "")
        ]
        for k, when in enumerate(_times(cells)):
            if price is not None:
                wide = [(NATIONAL if node is None else cells.rows[k][node].upper(), price)]
            for name, column in wide:
                if not name:
                    raise cells.error(k, "node: a value is required")
                seen.add(name)
                if not wanted or name in wanted:
                    found.add((*when, name), cells, k, column)
    for name in sorted({*wanted} - seen):
        raise InputError(f"{paths[0]}: {unknown('price series', name, sorted(seen))}")
    for name in sorted({*(wanted or seen or ["any node"])} - {key[2] for key in found.values}):
        raise InputError(f"{paths[0]}: there are no prices for {name}")
    if len({key[1] == WHOLE_DAY for key in found.values}) > 1:
        raise InputError(f"{paths[0]}: daily and half-hourly prices cannot be mixed")
    table = pd.Series(found.values).unstack().sort_index()
    return Prices(table.rename_axis(["trading_date", "trading_period"]))


def read_storage(path: Path) -> "pd.Series[float]":
    """National storage in GWh, by day."""
    cells, found = _cells(path), _Values(0, LARGEST_GWH, "GWh")
    if (column := _find(cells, STORAGE)) is None:
        raise InputError(f"{path}, header: the column 'storage_gwh' is missing")
    for k, (day, period) in enumerate(_times(cells)):
        if period != WHOLE_DAY:
            raise cells.error(k, "trading_period: storage has one row a day")
        found.add((day, period, "storage"), cells, k, column)
    if not found.values:
        raise InputError(f"{path}, {cells.columns[column]}: the column is empty")
    days = pd.DatetimeIndex([key[0] for key in found.values])
    return pd.Series(list(found.values.values()), days).sort_index()


def describe_observed(path: Path) -> list[str]:
    """What a table of storage or prices is understood to hold."""
    if _find(_cells(path), STORAGE) is not None:
        gwh = read_storage(path)
        return [
            f"{path}: daily hydro storage",
            f"  {gwh.index[0].date()} to {gwh.index[-1].date()}, {len(gwh):,} days, "
            f"{gwh.min():,.1f} to {gwh.max():,.1f} GWh, mean {gwh.mean():,.1f}",
        ]
    prices = read_prices([path])
    table, days = prices.table, prices.table.index.unique("trading_date")
    means = [f"{name} {mean:,.2f}" for name, mean in table.mean().items()]
    return [
        f"{path}: {'daily' if prices.daily else 'half-hourly'} prices",
        f"  {days[0]} to {days[-1]}, {len(days):,} days, {table.count().sum():,} prices",
        f"  Mean, $/MWh: {', '.join(means[:20])}"
        + f" and {len(means) - 20} more" * (len(means) > 20),
    ]


def _cells(path: Path) -> Cells:
    cells = read_cells(path, COLUMNS)
    if not cells.rows:
        raise InputError(f"{path}: has a header but no rows")
    return cells


def _find(cells: Cells, names: Sequence[str]) -> int | None:
    found = [name for name in names if name in cells.columns]
    if len(found) > 1:
        raise InputError(f"{cells.path}, header: keep only one of {found[0]!r} and {found[1]!r}")
    return cells.columns.index(found[0]) if found else None


@lru_cache(maxsize=256)
def _clock_time(text: str) -> datetime:
    moment = MOMENT.validate_python(text)
    return moment.astimezone(ZONE) if moment.tzinfo else moment


def _times(cells: Cells) -> list[tuple[date, int]]:
    """Each row's trading date and period."""
    dated, numbered, ended = (_find(cells, names) for names in (DATE, PERIOD, ["period_end"]))
    if dated is None:
        raise InputError(f"{cells.path}, header: the column 'trading_date' is missing")

    def moment(row: int, column: int) -> datetime:
        try:
            return _clock_time(cells.rows[row][column])
        except ValidationError as error:
            raise cells.error(row, f"{cells.columns[column]}{describe(error)}") from None

    # The Electricity Authority's daily reports have a period column that says N/A throughout.
    if numbered is not None and all(row[numbered].upper() in MISSING for row in cells.rows):
        numbered = None
    times = []
    for k, row in enumerate(cells.rows):
        start, period = moment(k, dated), WHOLE_DAY
        if ended is not None and moment(k, ended).date() - start.date() > timedelta(days=1):
            raise cells.error(k, "period_end: a row may cover at most a day")
        if numbered is not None:
            if not (number := cells.numeral(k, numbered).removesuffix(".0")).isdecimal():
                raise cells.error(k, f"trading_period: expected 1 to 50 (found {row[numbered]!r})")
            try:
                period_of(start.date(), period := int(number))
            except (InputError, OverflowError) as error:
                raise cells.error(k, f"trading_period: {error}") from None
        elif start.time() != time():
            cause = f"{row[dated]!r} has a time of day; half-hourly rows need a trading_period"
            raise cells.error(k, f"{cells.columns[dated]}: {cause}")
        times.append((start.date(), period))
    return times
