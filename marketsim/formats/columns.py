"""Builds Arrow columns from the simulator's arrays, and streams tables to Parquet files."""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from marketsim.clearing.setters import Setters
from marketsim.system.calendar import PERIOD_MINUTES, ZONE, label
from marketsim.system.values import Ints

Columns = dict[str, Any]
EPOCH = date(1970, 1, 1)


def names(values: Sequence[str], index: Ints) -> Any:
    distinct = {name: k for k, name in enumerate(dict.fromkeys(values))}
    codes = np.array([distinct[name] for name in values], dtype=np.int32)[index]
    return pa.DictionaryArray.from_arrays(codes, pa.array(list(distinct), pa.string()))


def times(minute: Ints) -> Any:
    return pa.array(minute.astype(np.int64) * 60_000, pa.timestamp("ms", ZONE.key))


def periods(period: Ints) -> Columns:
    """The columns `time`, `trading_date` and `trading_period`."""
    distinct, index = np.unique(period, return_inverse=True)
    labels = [label(p) for p in distinct.tolist()]
    days = np.array([(day - EPOCH).days for day, _ in labels], dtype=np.int32)
    return {
        "time": times(period * PERIOD_MINUTES),
        "trading_date": pa.array(days[index], pa.date32()),
        "trading_period": pa.array(np.array([n for _, n in labels], dtype=np.int32)[index]),
    }


def rows(columns: Mapping[str, Any], index: Ints) -> Columns:
    chosen = pa.array(index)
    return {name: column.take(chosen) for name, column in columns.items()}


def grid(keys: Columns, labels: Mapping[str, Sequence[str]], values: Mapping[str, Any]) -> Columns:
    """One row for each cell of some (key, item) arrays."""
    count, items = next(iter(values.values())).shape
    item = np.tile(np.arange(items), count)
    return (
        rows(keys, np.repeat(np.arange(count), items))
        | {name: names(texts, item) for name, texts in labels.items()}
        | {name: array.ravel() for name, array in values.items()}
    )


class Files:
    """Parquet files that grow by a row group at a time."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._writers: dict[str, Any] = {}

    def append(self, name: str, columns: Columns) -> None:
        table = pa.table(columns)
        if name not in self._writers:
            # Dictionaries suit labels; on measurements they cost time and save nothing.
            labels = [field.name for field in table.schema if field.type != pa.float64()]
            self._writers[name] = pq.ParquetWriter(
                self._folder / f"{name}.parquet",
                table.schema,
                compression="zstd",
                write_batch_size=65536,
                use_dictionary=labels,
                write_statistics=["time", "trading_date"],
            )
        if table.num_rows:
            self._writers[name].write_table(table)

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()


def setters(nodes: Sequence[str], found: list[Setters]) -> tuple[Ints, Columns]:
    """One table of all the kinds of price setter, in order of auction, and each row's auction."""
    period = np.concatenate([kind.period for kind in found])
    order = period.argsort(kind="stable")
    first = np.cumsum([0, *(len(kind.name) for kind in found)])

    def column(parts: list[Any]) -> Any:
        return np.concatenate(parts)[order]

    kinds = column([np.full(len(kind.item), k) for k, kind in enumerate(found)])
    items = column([kind.item + first[k] for k, kind in enumerate(found)])
    return period[order], {
        "kind": names([kind.kind for kind in found], kinds),
        "name": names([name for kind in found for name in kind.name], items),
        "node": names(nodes, column([kind.node for kind in found])),
        "band": column([kind.band for kind in found]).astype(np.int32),
        "price": column([kind.price for kind in found]),
        "mw": column([kind.mw for kind in found]),
    }
