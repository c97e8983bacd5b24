"""Reads the rows of a result table that match some values, and refuses a value that is a slip.

A name or time of the run that merely has no rows gives an empty table.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from marketsim.clearing.setters import LIMITS, MARGINAL
from marketsim.formats.results.recorder import KINDS
from marketsim.formats.scenario.sites import read_sites, unknown_node
from marketsim.system.calendar import ZONE, minute_of, periods_in
from marketsim.system.dates import iso
from marketsim.system.errors import InputError, unknown

DAY, PERIOD = "trading_date", "trading_period"
MOST_PERIODS = 50
WORDS = {"schedule": KINDS, "kind": (*MARGINAL, *LIMITS)}
# For each column of names: the tables and columns that between them have every name of the run.
NODES = (("prices", "node"), ("setters", "node"))
PLANTS = (("dispatch", "plant"), ("offers", "plant"), ("demand_response", "plant"))
LINES = (("flows", "line"),)
NAMES = {
    "node": NODES,
    "plant": PLANTS,
    "line": LINES,
    "fuel": (("dispatch", "fuel"), ("demand_response", "fuel")),
    "firm": (("dispatch", "firm"), ("demand_response", "firm")),
    "lake": (("storage", "lake"),),
    "name": (*NODES, *PLANTS, *LINES),
}


def table_file(folder: Path, name: str, columns: Iterable[str] = ()) -> Path:
    """The file of a table that has these columns."""
    tables = [path.stem for path in sorted(folder.glob("*.parquet"))]
    if name not in tables:
        raise InputError(f"{folder}: {unknown('table', name, tables)}")
    path = folder / f"{name}.parquet"
    known = pq.read_schema(path).names
    for column in columns:
        if column not in known:
            raise InputError(f"{path}: {unknown('column', column, known)}")
    return path


def matching(
    folder: Path, name: str, columns: Sequence[str] | None, equal: Mapping[str, Any]
) -> pa.Table:
    """Some columns of the rows in which each column of `equal` has its value, or one of a list."""
    path = table_file(folder, name, [*equal, *(columns or [])])
    schema = pq.read_schema(path)
    wanted = {key: _typed(key, value, schema.field(key).type) for key, value in equal.items()}
    shown = schema.names if columns is None else list(columns)
    rule = pq.filters_to_expression([(k, "in", v) for k, v in wanted.items()]) if wanted else None
    # One row group at a time, so that a small part of a year's table needs little memory.
    table = ds.dataset(path).to_table(
        list(dict.fromkeys([*shown, *wanted])), rule, batch_readahead=0, use_threads=False
    )
    absent = {}
    for key, values in wanted.items():
        found = set(table[key].unique().to_pylist())
        absent[key] = [value for value in values.to_pylist() if value not in found]
    for key, values in absent.items():
        if values and key != PERIOD:
            _check(path, key, values, schema.field(key).type)
    if absent.get(PERIOD):
        _check_periods(path, wanted[PERIOD].to_pylist(), wanted.get(DAY))
    return table.select(shown)


def as_date(value: Any, key: str = DAY) -> date:
    """A trading date, from a date, a time, or text with the day before the month."""
    moment = _moment(key, value)
    return (moment.astimezone(ZONE) if moment.tzinfo else moment).date()


def _moment(key: str, value: Any) -> datetime:
    if isinstance(value, date | np.datetime64) and not pd.isna(value):
        return pd.Timestamp(value).to_pydatetime()
    text = str(value).strip()
    try:
        return datetime.fromisoformat(text if re.fullmatch(r"\d{8}", text) else iso(text))
    except ValueError as error:
        raise InputError(f"{key}: {error} (found {value!r})") from None


def _time(key: str, value: Any) -> datetime:
    moment = _moment(key, value)
    if moment.tzinfo:
        return moment
    minute_of(moment)  # refuses a clock time that comes twice, or never
    return moment.replace(tzinfo=ZONE)


def _number(key: str, value: Any, whole: bool) -> float:
    try:
        number = float(value)
        if not whole or (number.is_integer() and abs(number) < 2**31):
            return int(number) if whole else number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key}: expected a {'whole ' * whole}number (found {value!r})")


def _is_text(kind: Any) -> bool:
    is_string = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    return bool(is_string or pa.types.is_dictionary(kind))


def _typed(key: str, value: Any, kind: Any) -> Any:
    """One value or several, as an array of the column's type."""
    values = list(value) if pd.api.types.is_list_like(value) else [value]
    if pa.types.is_date(kind):
        return pa.array([as_date(each, key) for each in values], kind)
    if pa.types.is_timestamp(kind) and kind.tz:
        return pa.array([_time(key, each) for each in values], kind)
    if pa.types.is_timestamp(kind):
        return pa.array([_moment(key, each) for each in values], kind)
    if pa.types.is_integer(kind):
        return pa.array([_number(key, each, whole=True) for each in values], pa.int64())
    if pa.types.is_floating(kind):
        return pa.array([_number(key, each, whole=False) for each in values], kind)
    if _is_text(kind):
        return pa.array([str(each) for each in values], pa.string())
    return pa.array(values).cast(kind)


def _distinct(path: Path, column: str) -> list[Any]:
    """In order of first appearance. For names, also those that are listed but have no row."""
    if not path.exists():
        return []
    found: dict[Any, None] = {}
    with pq.ParquetFile(path) as file:
        for batch in file.iter_batches(columns=[column], use_threads=False):
            values = batch.column(0)
            values = values.dictionary if pa.types.is_dictionary(values.type) else values.unique()
            found |= dict.fromkeys(values.drop_null().to_pylist())
    return list(found)


def _check(path: Path, key: str, absent: list[Any], kind: Any) -> None:
    """Of values that the filters left no row for."""
    if _is_text(kind):
        _check_names(path, key, absent)
    elif pa.types.is_temporal(kind):
        _check_times(path, key, absent)


def _check_names(path: Path, key: str, absent: list[str]) -> None:
    known = list(WORDS.get(key, ()))
    folder = path.parent
    for table, column in (*NAMES.get(key, ()), (path.stem, key)):
        if set(absent) <= set(known):
            return
        known += _distinct(folder / f"{table}.parquet", column)
    strangers = [name for name in absent if name not in known]
    if strangers and key == "node":
        raise InputError(unknown_node(strangers[0], known, read_sites(folder / "scenario")))
    if strangers and (known or key in NAMES):
        raise InputError(unknown(key, strangers[0], known))


def _run_days(folder: Path) -> list[date]:
    return _distinct(folder / "prices.parquet", DAY)


def _check_times(path: Path, key: str, absent: list[date]) -> None:
    days = _run_days(path.parent)
    for value in absent:
        is_time = isinstance(value, datetime)
        if key == "time" and is_time and pd.Timestamp(value).timestamp() % 1800:
            raise InputError(f"time: {value:%H:%M} is not the start of a trading period")
        if as_date(value) in days:
            continue
        # Schedules are run before the first day, and look beyond the last.
        span = pc.min_max(pq.read_table(path, columns=[key])[key]).as_py()
        if span["min"] is None or not as_date(span["min"]) <= as_date(value) <= as_date(
            span["max"]
        ):
            raise InputError(
                f"{key}: the run covers {min(days)} to {max(days)}, and not {as_date(value)}"
            )


def _check_periods(path: Path, numbers: list[int], days: Any) -> None:
    """A list may name periods that only the longest day has, if it also names others."""
    chosen = days.to_pylist() if days is not None and len(days) else _run_days(path.parent)
    most = max(map(periods_in, map(as_date, chosen)))
    wrong = [number for number in numbers if not 1 <= number <= MOST_PERIODS]
    if wrong or min(numbers) > most:
        raise InputError(f"{PERIOD}: expected 1 to {most} (found {(wrong or numbers)[0]})")
