"""Reads JADE's weekly fuel prices and outages, and lists of carbon prices, into daily tables.

JADE is the Electricity Authority's model of water values. Week n of its year starts on day
7n - 6, and week 52 takes the rest.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from marketsim.formats.emi import published
from marketsim.formats.history.day_rows import DAY, as_days
from marketsim.formats.history.sources import Source, unpacked
from marketsim.formats.jade.conventions import WEEKLY, WEEKS, Row, read_rows, read_weekly
from marketsim.system.errors import InputError
from marketsim.system.values import LARGEST_PRICE
from marketsim.system.wording import listed
from marketsim.world.series import CARBON

ABOUT = [DAY, "reaches", "projected"]  # the columns that are not series
PROJECTED_WEEKS = 4  # so many alike at the end of a file were not observed
LEAST_OUTAGE_MW = 20  # in a week of real records, some hundreds of MW are always out
STALEST_DAYS = 45  # for which a carbon price is taken to hold


def read_fuel_prices(source: Source, notes: list[str]) -> pd.DataFrame:
    """$/GJ by fuel, and $ a tonne as `carbon`, from either layout."""
    with unpacked([source]) as [path]:
        rows = read_rows(path, ("COAL", "GAS", "DIESEL", "CO2"))
        if not rows or not rows[0][2][:1].isalpha():
            raise InputError(f"{path}: expected a heading row that names the fuels")
        names = [CARBON if name == "CO2" else name.lower() for name in rows[0].headings(2)]
        weeks = _weeks(
            path, [row for row in rows[1:] if row[0] not in ("CO2_CONTENT", "YEAR")], names
        )
    same_as_last = (weeks == weeks.tail(1).to_numpy()).all(axis=1)
    at_the_end = same_as_last[::-1].cummin()[::-1]
    projected = at_the_end & (PROJECTED_WEEKS <= at_the_end.sum() < len(weeks))
    return _by_day(weeks.assign(projected=projected))


def read_station_outages(source: Source, notes: list[str]) -> pd.DataFrame:
    """Mean MW out of service, by station.

    A week with next to none was not recorded, and nor was a station that has none all year.
    """
    weeks = _read_outages(source)
    has_some = weeks.groupby(level=0).transform("sum") > 0
    return _by_day(weeks.where(has_some), weeks.sum(axis=1) >= LEAST_OUTAGE_MW)


def read_link_outages(source: Source, notes: list[str]) -> pd.DataFrame:
    """Mean MW out of service, by line and direction. A year with none was not recorded."""
    weeks = _read_outages(source)
    return _by_day(weeks, weeks.sum(axis=1).groupby(level=0).transform("sum") > 0)


def _read_outages(source: Source) -> pd.DataFrame:
    with unpacked([source]) as [path]:
        heading, rows = read_weekly(path)
        return _weeks(path, rows, heading.headings(len(WEEKLY)))


def _weeks(path: Path, rows: Sequence[Row], names: Sequence[str]) -> pd.DataFrame:
    """Indexed by year and week."""
    if not rows:
        raise InputError(f"{path}: holds no weeks")
    values: dict[tuple[int, int], list[float]] = {}
    for row in rows:
        when = (row.whole(0, "YEAR", 1900, 2199), row.whole(1, "WEEK", 1, WEEKS))
        if when in values:
            raise row.error(f"{when[0]} week {when[1]} is given twice")
        values[when] = row.numbers(2, names)
        if max(values[when], default=0) > LARGEST_PRICE:
            raise row.error(f"expected numbers up to {LARGEST_PRICE:,.0f}")
    index = pd.MultiIndex.from_tuples(list(values), names=WEEKLY)
    return pd.DataFrame(list(values.values()), index, list(names), dtype=float).sort_index()


def _by_day(weeks: pd.DataFrame, recorded: "pd.Series[bool] | None" = None) -> pd.DataFrame:
    """A row for each day of the recorded weeks. `reaches` is the file's last day."""
    days, rows = [], []
    for row, (year, week) in enumerate(weeks.index):
        first = date(year, 1, 1) + timedelta(weeks=week - 1)
        count = 7 if week < WEEKS else (date(year + 1, 1, 1) - first).days
        days += [first + timedelta(days=n) for n in range(count)]
        rows += [row] * count
    table = weeks.iloc[rows].reset_index(drop=True)
    table[DAY] = as_days(days)
    table["reaches"] = table[DAY].max()
    table["projected"] = table.get("projected", False)
    return table if recorded is None else table[recorded.to_numpy()[rows]]


def holds_carbon(source: Source) -> bool:
    """Such a list has only a date and a price, so its name or its folder's must say what it is."""
    where = source.title.lower()
    plain = set(source.header(["date"], ["price"])) - {""} == {"date", "price"}
    return plain and ("nzu" in where or "carbon" in where)


def read_carbon_prices(source: Source, notes: list[str]) -> pd.DataFrame:
    """$ a tonne on each day: the last price that had been reported, and how old it is."""
    cells = published.table_in(source.path, source.text())
    times = published.converted(cells, published.require(cells, "date"), published.clock_time)
    column = published.require(cells, "price")
    price = published.numbers(cells, column, "$ a tonne", 0, LARGEST_PRICE, optional=True)
    given = pd.DataFrame({"reported": as_days([time.date() for time in times]), CARBON: price})
    given = given.dropna().drop_duplicates("reported", keep="last").sort_values("reported")
    ages = np.arange(STALEST_DAYS + 1)
    rows = given.loc[given.index.repeat(len(ages))].assign(age_days=np.tile(ages, len(given)))
    rows[DAY] = as_days(rows["reported"].to_numpy() + rows["age_days"].to_numpy("timedelta64[D]"))
    return rows.drop_duplicates(DAY, keep="last")[[DAY, CARBON, "age_days"]]


def freshest(tables: Sequence[tuple[Source, pd.DataFrame]], notes: list[str]) -> pd.DataFrame:
    """Each day takes the price that was reported last."""
    rows = pd.concat([table for _, table in tables]).sort_values([DAY, "age_days"], kind="stable")
    return rows.drop_duplicates(DAY)[[DAY, CARBON]].reset_index(drop=True)


def newest_edition(tables: Sequence[tuple[Source, pd.DataFrame]], notes: list[str]) -> pd.DataFrame:
    """Each day comes from the file that reaches latest, unless only another has observed it."""
    by_place = sorted(tables, key=lambda each: each[0].path.parts[::-1])
    rows = pd.concat([table.assign(file=_edition(source)) for source, table in by_place])
    rows = rows.sort_values([DAY, "projected", "reaches"], ascending=[True, False, True])
    series = sorted(set(rows.columns) - {*ABOUT, "file"})
    chosen = rows.drop_duplicates(DAY, keep="last")
    versions = rows.drop_duplicates([DAY, *series], keep="last")
    overruled = versions[versions.duplicated(DAY, keep="last")]
    if len(overruled):
        used = chosen["file"][chosen[DAY].isin(overruled[DAY])].unique()
        notes.append(
            f"{listed(used)} is used in place of {listed(overruled['file'].unique())} where they "
            "disagree: the file that reaches latest wins, but not with a projection."
        )
    return chosen[[DAY, "projected", *series]].dropna(axis=1, how="all").reset_index(drop=True)


def _edition(source: Source) -> str:
    """JADE's files have the same names in every run, and often lie in the same inner folders."""
    folders = [
        part for part in source.path.parts[:-1] if part.lower() not in ("data_files", "inputs")
    ]
    return "/".join([*folders[-1:], source.name])
