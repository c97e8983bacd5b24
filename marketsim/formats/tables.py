"""The one reader of CSV tables. Its errors name the file, the row and the field."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import BaseModel, ValidationError

from marketsim.formats.text import read_text
from marketsim.system.errors import InputError, describe, unknown

Row = TypeVar("Row", bound=BaseModel)
DELIMITERS = ",;\t|"
PREAMBLE_ROWS = 50
DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Cells:
    """A table as text. Column names are in lower case, with underscores for spaces."""

    path: Path
    columns: list[str]
    rows: list[list[str]]
    numbers: list[int]  # each row's number, as a spreadsheet shows it
    delimiter: str

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, row {self.numbers[row]}, {cause}")

    @cached_property
    def _decimal_commas(self) -> bool:
        cells = (cell for row in self.rows for cell in row if "," in cell)
        marked = [cell for cell in cells if DECIMAL_COMMA.fullmatch(cell)]
        # Semicolons are the sign of a decimal comma. With tabs, 1,000 could mean either.
        return self.delimiter != "," and any(
            self.delimiter == ";" or not GROUPED.fullmatch(cell) for cell in marked
        )

    def numeral(self, row: int, column: int) -> str:
        """A numeric cell with a decimal point, whichever mark the file uses."""
        cell = self.rows[row][column]
        if not self._decimal_commas:
            return cell
        if "." in cell:
            cause = f"{cell!r} has a point, where the table uses decimal commas"
            raise self.error(row, f"{self.columns[column]}: {cause}")
        return cell.replace(",", ".")


def table_path(folder: Path, name: str) -> Path:
    """The file of that name in any letter case, or else `folder / name`."""
    path = folder / name
    try:
        found = sorted(p for p in path.parent.iterdir() if p.name.lower() == path.name.lower())
    except OSError:  # the reader of the file says what is wrong
        return path
    if len(found) > 1:
        raise InputError(
            f"{path.parent}: {found[0].name} and {found[1].name} differ only in letter case; "
            "keep one"
        )
    return found[0] if found else path


def read_cells(
    path: Path,
    expected: Iterable[str],
    *,
    text: str | None = None,
    headerless: Sequence[str] | None = None,
) -> Cells:
    """Read from the row that names most `expected` columns, skipping blanks and `#` comments.

    `text` is the content, if already unpacked. `headerless` names the columns of a file that has
    no header row.
    """
    text, wanted = read_text(path) if text is None else text, set(expected)
    head = text.split("\n", PREAMBLE_ROWS)[:PREAMBLE_ROWS]
    matches = {
        (first, delimiter): len(wanted & {_column(cell) for cell in line.split(delimiter)})
        for first, line in enumerate(head)
        for delimiter in DELIMITERS
        if not line.lstrip('" ').startswith("#")
    }
    if any(matches.values()):
        first, delimiter = max(matches, key=lambda key: (matches[key], -key[0]))
        headerless = None
    elif headerless:
        first, delimiter = 0, max(DELIMITERS, key="".join(head).count)
    else:
        raise InputError(
            f"{path}: found no header row; expected columns {', '.join(sorted(wanted))}"
        )
    body = io.StringIO(text.split("\n", first)[-1])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=False)
    try:
        columns = [_column(cell) for cell in headerless or next(reader)]
        while not columns[-1]:
            columns.pop()
        cells = Cells(path, columns, [], [], delimiter)
        for raw in reader:
            row = [cell.strip() for cell in raw]
            if any(row) and not row[0].startswith("#"):
                cells.numbers.append(first + reader.line_num)
                if any(row[len(columns) :]):
                    raise cells.error(-1, f"has more cells than the {len(columns)} columns")
                if "\n" in "".join(row):
                    raise cells.error(
                        -1, "ends a cell that spans lines; is a quotation mark missing?"
                    )
                cells.rows.append((row + [""] * len(columns))[: len(columns)])
    except csv.Error as error:
        raise InputError(f"{path}, row {first + reader.line_num}: {error}") from error
    for name in columns:
        if columns.count(name) > 1:
            raise InputError(f"{path}, row {first + 1}: the column {name!r} appears twice")
    return cells


def _column(cell: str) -> str:
    return "_".join(cell.strip().strip('"').lower().split())


@dataclass(frozen=True)
class Table(Generic[Row]):
    path: Path
    records: tuple[Row, ...] = ()
    numbers: tuple[int, ...] = ()
    set_at: Mapping[int, str] = field(default_factory=dict)  # rows that a setting gave or changed

    def error(self, row: int, cause: str) -> InputError:
        if row in self.set_at:
            return InputError(f"{self.set_at[row]}.{cause}")
        return InputError(f"{self.path}, row {self.numbers[row]}, {cause}")

    def unique(self, *fields: str) -> None:
        seen: dict[tuple[object, ...], int] = {}
        for k, record in enumerate(self.records):
            key = tuple(getattr(record, name) for name in fields)
            if seen.setdefault(key, k) != k:
                shown = ", ".join(str(part) for part in key if part is not None)
                raise self.error(
                    k, f"{fields[0]}: {shown} is also in row {self.numbers[seen[key]]}"
                )

    def refer(self, column: str, known: Iterable[str], kind: str = "") -> None:
        """Check that a column names only things that exist."""
        names = dict.fromkeys(known)
        for k, record in enumerate(self.records):
            name = getattr(record, column)
            if name is not None and name not in names:
                raise self.error(k, f"{column}: {unknown(kind or column, name, names)}")


def read_table(path: Path, model: type[Row], optional: bool = False) -> Table[Row]:
    """Validate each row against `model`. An empty cell takes its field's default."""
    if optional and not path.exists():
        return Table(path)
    fields = model.model_fields
    cells = read_cells(path, fields)
    for name in cells.columns:
        if name not in fields:
            raise InputError(f"{path}, header: {unknown('column', name, fields)}")
    for name, about in fields.items():
        if about.is_required() and name not in cells.columns:
            raise InputError(f"{path}, header: the column {name!r} is missing")
    numeric = [
        bool(re.search(r"\b(float|int)\b", str(fields[c].annotation))) for c in cells.columns
    ]
    records = []
    for k, row in enumerate(cells.rows):
        given = {
            name: cells.numeral(k, c) if numeric[c] else row[c]
            for c, name in enumerate(cells.columns)
            if row[c]
        }
        try:
            records.append(model.model_validate(given))
        except ValidationError as error:
            raise cells.error(k, describe(error)) from None
    return Table(path, tuple(records), tuple(cells.numbers))
