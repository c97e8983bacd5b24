"""What a scenario's folder holds, and how tables of any form are gathered into a new one."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from marketsim.formats.history.fitting import HISTORY_TABLES
from marketsim.formats.text.encodings import decode
from marketsim.formats.text.forms import find_table, is_parquet
from marketsim.formats.text.formulas import guarded_table
from marketsim.formats.text.limits import LARGEST_BYTES, MOST_ROWS, check_count
from marketsim.formats.text.origins import Origin, Origins, origin_of
from marketsim.formats.text.splitting import delimiter_of
from marketsim.formats.text.tables import column_names
from marketsim.formats.text.typed import csv_text, frame_rows
from marketsim.formats.text.workbooks import find_sheet, is_workbook, read_sheet
from marketsim.system.errors import InputError

SETTINGS = "scenario.toml"
TABLES = (
    *("nodes.csv", "lines.csv", "plants.csv", "lakes.csv", "bids.csv", "months.csv"),
    *("daily_shape.csv", "inflows.csv", "outages.csv", "forecasts.csv", "sites.csv"),
    *("reserves.csv", "places.csv", "stations.csv", "flows.csv", "units.csv"),
    "maintenance.csv",
    *HISTORY_TABLES,
)
TABLE_NAMES = tuple(name.removesuffix(".csv") for name in TABLES)
FIRST_ROW = 2  # of a CSV file, below its header


@dataclass
class Contents:
    """The files of a folder that is yet to be written. A sheet or a DataFrame becomes CSV."""

    origins: Origins = field(default_factory=Origins)
    files: dict[str, bytes] = field(default_factory=dict)

    def remove(self, name: str) -> None:
        for file in (f"{name}.csv", f"{name}.parquet"):
            self.files.pop(file, None)
            self.origins.files.pop(file, None)

    def add_tables_in(self, folder: Path) -> None:
        for name in TABLE_NAMES:
            if table := find_table(folder, f"{name}.csv"):
                self.add_table(table, name)

    def add_sheets_of(self, book: Path) -> None:
        for name in TABLE_NAMES:
            if sheet := find_sheet(book, name):
                self.add_sheet(sheet, name)

    def add_table(self, path: Path, name: str) -> str:
        """Add a file or a sheet, and say what its file is called."""
        if is_workbook(path):
            return self.add_sheet(path, name)
        file = name + (".parquet" if is_parquet(path) else ".csv")
        try:
            check_count(path, path.stat().st_size, LARGEST_BYTES, "bytes")
            self.files[file] = path.read_bytes() if is_parquet(path) else guarded_copy(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        self.origins.files[file] = origin_of(path)
        return file

    def add_sheet(self, path: Path, name: str) -> str:
        sheet = read_sheet(path)
        file = f"{name}.csv"
        self.files[file] = sheet.text.encode()
        self.origins.files[file] = Origin(place=str(sheet.path), faults=sheet.faults)
        return file

    def add_frame(self, table: object, name: str, title: str = "") -> str:
        """Add a DataFrame, or whatever makes one, such as a list of dicts."""
        place = Path(f"DataFrame {title or name}")
        frame = _as_frame(place, table)
        check_count(place, len(frame), MOST_ROWS, "rows")
        header, rows = frame_rows(place, frame)
        column_names(f"{place}, header", header)
        for k, row in enumerate(rows):
            if row[0].startswith("#"):
                raise InputError(
                    f"{place}, row {k}, {header[0]}: {row[0]!r} starts with #, like a comment"
                )
        file = f"{name}.csv"
        self.files[file] = csv_text([header, *rows]).encode()
        self.origins.files[file] = Origin(place=str(place), row_shift=-FIRST_ROW)
        return file


def guarded_copy(path: Path) -> bytes:
    """A CSV file's own bytes, unless it has cells that a spreadsheet would run as formulas."""
    content = path.read_bytes()
    try:
        text = decode(path, content)
    except InputError:  # it is packed, or its reader says what is wrong
        return content
    safe = guarded_table(text, delimiter_of(text))
    if safe == text:
        return content
    return safe.encode("utf-8" if safe.isascii() else "utf-8-sig")


def _as_frame(place: Path, table: object) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series):
        if table.name is None:
            raise InputError(f"{place}: a Series needs a name, such as that of its node or plant")
        return table.to_frame()
    rows = isinstance(table, list | tuple) and all(isinstance(row, dict) for row in table)
    if not (rows or isinstance(table, dict)):
        raise InputError(
            f"{place}: expected a DataFrame or a list of dicts (found a {type(table).__name__})"
        )
    try:
        return pd.DataFrame(table)  # type: ignore[call-overload,no-any-return]
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
