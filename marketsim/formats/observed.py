"""Observed prices and national storage: plain tables, and the layouts they are published in."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import pandas as pd

from marketsim.formats import published
from marketsim.formats.published import (
    DATE,
    ISLAND_STORAGE,
    NODE,
    PERIOD,
    PRICE,
    STORAGE,
    Layout,
    counted,
    find,
    require,
)
from marketsim.formats.schedules import read_intervals
from marketsim.formats.tables import Cells
from marketsim.system.calendar import label
from marketsim.system.errors import InputError, unknown

NATIONAL = "NZ"
WHOLE_DAY = 0  # in place of a trading period
REFERENCE_NODES = {"NI": "HAY2201", "SI": "BEN2201"}
INTERIM = re.compile(r"_I(\.|$)", re.IGNORECASE)
LARGEST_GWH = 1e5

Key = tuple[date, int, str]


@dataclass(frozen=True)
class Prices:
    """$/MWh, with a row for each (trading date, trading period) and a column for each series."""

    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def daily(self) -> bool:
        return bool(self.table.index[0][1] == WHOLE_DAY)


class Values:
    """Collects values from several files, and refuses any that is given twice."""

    def __init__(self) -> None:
        self.values: dict[Key, float] = {}
        self.notes: list[str] = []
        self._sources: dict[Key, tuple[Path, int]] = {}

    def add(self, cells: Cells, keys: Iterable[Key], values: Iterable[float]) -> None:
        """One for each row."""
        blanks = 0
        for row, (key, value) in enumerate(zip(keys, values, strict=True)):
            if key in self._sources:
                path, number = self._sources[key]
                when = f"{key[0]} period {key[1]}" if key[1] else key[0]
                other = "" if path == cells.path and number != cells.numbers[row] else f"{path}, "
                raise cells.error(row, f"{key[2]} on {when} is also in {other}row {number}")
            self._sources[key] = cells.path, cells.numbers[row]
            if math.isnan(value):
                blanks += 1
            else:
                self.values[key] = value
        if blanks:
            self.notes.append(f"{cells.path.name}: {counted(blanks, 'blank value')} left out.")


def read_prices(paths: Sequence[Path], wanted: Collection[str] = ()) -> Prices:
    """Series are named in capitals. With `wanted`, only those are read, and each must be there."""
    return prices_of(published.tables_in(*paths), paths[0], wanted)


def prices_of(tables: Iterable[Cells], path: Path, wanted: Collection[str] = ()) -> Prices:
    found, seen, intervals = Values(), set[str](), []
    for cells in tables:
        if (layout := published.layout_of(cells)) == Layout.INTERVAL_PRICES:
            intervals.append(read_intervals(cells, found.notes))
        elif layout in (Layout.SERIES, Layout.OTHER):
            seen |= _add_prices(found, cells, wanted)
        else:
            raise InputError(f"{cells.path}: expected final prices, but it holds {layout}")
        if INTERIM.search(cells.path.name):
            found.notes.append(f"{cells.path.name}: its name marks its prices as interim.")
    if intervals:
        if seen:
            raise InputError(f"{path}: 5-minute and final prices cannot be mixed")
        found.notes.append("A period's price is the plain mean of its 5-minute prices, not final.")
        means = pd.concat(intervals).groupby(["period", "node"], as_index=False).price.mean()
        seen = set(means.node)
        for period, node, price in zip(means.period, means.node, means.price, strict=True):
            if not wanted or node in wanted:
                found.values[*label(period), node] = price
    for name in sorted({*wanted} - seen):
        raise InputError(f"{path}: {unknown('price series', name, sorted(seen))}")
    priced = {key[2] for key in found.values}
    for name in sorted({*wanted} - priced if priced or wanted else seen or {"any node"}):
        raise InputError(f"{path}: there are no prices for {name}")
    if len({key[1] == WHOLE_DAY for key in found.values}) > 1:
        raise InputError(f"{path}: daily and half-hourly prices cannot be mixed")
    table = pd.Series(found.values).unstack().sort_index()
    return Prices(table.rename_axis(["trading_date", "trading_period"]), tuple(found.notes))


def _add_prices(found: Values, cells: Cells, wanted: Collection[str]) -> set[str]:
    """Returns the names of all the table's series, wanted or not."""
    if find(cells, NODE) is None and find(cells, PRICE) is None:
        when, columns = times(cells), series_columns(cells)
        for name, column in columns.items():
            if not wanted or name in wanted:
                keys = ((*time, name) for time in when)
                found.add(cells, keys, published.prices(cells, column, optional=True))
        return set(columns)
    price, names = require(cells, *PRICE), _places(cells, found.notes)
    found.notes += published.unread(cells, PRICE)
    kept = [k for k, name in enumerate(names) if not wanted or name in wanted]
    if kept:
        rows, numbers = [cells.rows[k] for k in kept], [cells.numbers[k] for k in kept]
        cells = replace(cells, rows=rows, numbers=numbers) if wanted else cells
        keys = ((*time, names[k]) for time, k in zip(times(cells), kept, strict=True))
        found.add(cells, keys, published.prices(cells, price, optional=True))
    return set(names)


def series_columns(cells: Cells) -> dict[str, int]:
    """In a table with no price column, each series has a column of its own."""
    labels = (*DATE, *PERIOD, "period_end", "")
    return {name.upper(): c for c, name in enumerate(cells.columns) if name not in labels}


def _places(cells: Cells, notes: list[str]) -> list[str]:
    if (node := find(cells, NODE)) is not None:
        return published.codes(cells, node)
    if (island := find(cells, ["island"])) is None:
        return [NATIONAL] * len(cells.rows)
    names = published.codes(cells, island)
    if "referenceprice_($/mwh)" not in cells.columns:
        return names
    notes.append("The islands' reference prices are taken as those of HAY2201 and BEN2201.")
    return [REFERENCE_NODES.get(name, name) for name in names]


def holds_storage(cells: Cells) -> bool:
    return find(cells, STORAGE) is not None or {*ISLAND_STORAGE} <= {*cells.columns}


def read_storage(path: Path) -> "pd.Series[float]":
    """National storage in GWh, by day."""
    return storage_of(published.tables_in(path), [])


def storage_of(tables: Iterable[Cells], notes: list[str]) -> "pd.Series[float]":
    found = Values()
    for cells in tables:
        by_island = find(cells, STORAGE) is None and holds_storage(cells)
        columns = [require(cells, *n) for n in (zip(ISLAND_STORAGE) if by_island else [STORAGE])]
        when = times(cells)
        if when[0][1] != WHOLE_DAY:
            raise cells.error(0, "trading_period: storage has one row a day")
        parts = [published.numbers(cells, c, "GWh", 0, LARGEST_GWH, True) for c in columns]
        gwh = [sum(each) for each in zip(*parts, strict=True)]
        if all(map(math.isnan, gwh)):
            raise InputError(f"{cells.path}, {cells.columns[columns[0]]}: the column is empty")
        found.add(cells, ((*time, "storage") for time in when), gwh)
        if by_island:
            notes.append(f"{cells.path.name}: national storage is the sum of the two islands'.")
    notes += found.notes
    days = pd.DatetimeIndex([key[0] for key in found.values])
    return pd.Series(list(found.values.values()), days).sort_index()


def times(cells: Cells) -> list[tuple[date, int]]:
    """Each row's trading date, and its period or `WHOLE_DAY`."""
    if (span := published.row_span(cells)) == "longer":
        cause = "a row may cover at most a day; export the report by day or trading period"
        raise cells.error(0, f"period_end: {cause}")
    if span == "period":
        return [label(period) for period in published.periods(cells)]
    starts = published.converted(cells, require(cells, *DATE), published.clock_time)
    return [(start.date(), WHOLE_DAY) for start in starts]
