"""Streams a run's tables to disk: Parquet files that grow by a row group at a time, and one CSV."""

import csv
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

import pyarrow as pa
import pyarrow.parquet as pq

from marketsim.formats.results.columns import LABEL, Columns, Key

SELDOM_REPEATED = ("demand_mw", "flow_mw")  # these compress best byte by byte
CSV = "prices.csv"
TABLES = (
    *("prices", "dispatch", "flows", "storage", "rivers", "batteries", "reserve_prices", "setters"),
    *("offers", "offer_history", "rejections", "schedule_*", "observed_prices", "real_*"),
    "demand_response",
)
RUN_FILES = (CSV, *(f"{name}.parquet" for name in TABLES))  # some are patterns


class Files:
    """A Parquet file cannot be read until it is closed. So a checkpoint sets the files so far aside
    as a part, and the parts are joined at the end."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._parts = folder, list[Path]()
        self._options: dict[str, dict[str, Any]] = {}
        self._writers: dict[str, Any] = {}
        self._csv: TextIO | None = None

    def append(self, name: str, columns: Columns, lz4: Sequence[str] = ()) -> None:
        """`lz4` names any columns that repeat so much that it is both quicker and smaller."""
        arrays = [c.arrow() if isinstance(c, Key) else pa.array(c) for c in columns.values()]
        if name not in self._options:
            kinds = {key: array.type for key, array in zip(columns, arrays, strict=True)}
            # Marks for nulls, dictionaries of anything but names, and harder compression all cost
            # much time and save little.
            self._options[name] = {
                "schema": pa.schema(
                    [pa.field(k, kind, nullable=False) for k, kind in kinds.items()]
                ),
                "compression": {key: "lz4" if key in lz4 else "zstd" for key in columns},
                "compression_level": {
                    key: -1 if isinstance(columns[key], Key) else -7
                    for key in columns
                    if key not in lz4
                },
                "write_batch_size": 65536,
                "use_dictionary": [key for key, kind in kinds.items() if kind == LABEL],
                "use_byte_stream_split": [key for key in columns if key in SELDOM_REPEATED],
                "write_statistics": ["time", "trading_date"],
            }
        writer = self._writer(name)
        if len(arrays[0]):
            writer.write_table(pa.Table.from_arrays(arrays, schema=writer.schema))

    def _writer(self, name: str) -> Any:
        if name not in self._writers:
            path = self.folder / f"{name}.parquet"
            self._writers[name] = pq.ParquetWriter(path, **self._options[name])
        return self._writers[name]

    def append_csv(self, rows: Iterable[Iterable[Any]]) -> None:
        if self._csv is None:
            self._csv = (self.folder / CSV).open("w", encoding="utf-8", newline="")
        csv.writer(self._csv, lineterminator="\n").writerows(rows)

    def close(self) -> None:
        opened = [*self._writers.values(), *filter(None, [self._csv])]
        self._writers, self._csv = {}, None
        for file in opened:
            file.close()

    def set_aside(self, root: Path) -> None:
        self.close()
        part = root.absolute() / str(len(self._parts))
        shutil.rmtree(part, ignore_errors=True)  # of a checkpoint that was never finished
        part.mkdir(parents=True)
        for path in (*self.folder.glob("*.parquet"), *self.folder.glob(CSV)):
            path.rename(part / path.name)
        self._parts.append(part)

    def resume(self, folder: Path, root: Path) -> None:
        """Either folder may have moved since the checkpoint."""
        self.folder, self._parts = folder, [root.absolute() / part.name for part in self._parts]

    def finish(self) -> None:
        """The parts are left as they are, in case this is cut short too."""
        if self._parts:
            self.set_aside(self._parts[0].parent)
            for name in self._options:
                for path in self._pieces(f"{name}.parquet"):
                    with pq.ParquetFile(path) as file:
                        for group in range(file.num_row_groups):
                            self._writer(name).write_table(
                                file.read_row_group(group, use_threads=False)
                            )
                self._writer(name)  # so that the file exists, even if it is empty
            with (self.folder / CSV).open("wb") as whole:
                for path in self._pieces(CSV):
                    whole.write(path.read_bytes())
        self.close()

    def _pieces(self, name: str) -> list[Path]:
        return [part / name for part in self._parts if (part / name).exists()]
