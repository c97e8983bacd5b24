"""Output folders, which look complete only once they are."""

import errno
import hashlib
import json
import re
import secrets
import shutil
import site
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from marketsim import __version__
from marketsim.system.errors import InputError

FORMAT_VERSION = 1
SUMMARY = "summary.json"
SCRATCH, JOURNAL, OLD = ".partial-", ".moving", ".old"
NUMBER = re.compile(r"[-+]\d+(\.\d+)?")


def check_free(out: Path, overwrite: bool) -> None:
    """Refuse a folder whose contents would be lost. Hidden files, such as checkpoints, are safe."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file, not a folder")
    for journal in out.glob(f"{SCRATCH}*/{JOURNAL}"):  # of a call that was killed as it ended
        _undo_move(journal.parent)
    if out.exists() and (held := {p.name for p in out.iterdir() if not p.name.startswith(".")}):
        if not overwrite:
            raise InputError(
                f"{out}: is not empty; choose another folder, "
                "or pass --overwrite (in Python, overwrite=True)"
            )
        if SUMMARY not in held or "marketsim_version" not in read_summary(out):
            raise InputError(f"{out}: does not hold marketsim's results, so it is not overwritten")


@contextmanager
def staged(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder whose contents move into `out` if all goes well, the summary last."""
    check_free(out, overwrite)
    scratch, made = out / f"{SCRATCH}{secrets.token_hex(4)}", not out.exists()
    try:
        scratch.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}") from error
    try:
        yield scratch
        check_free(out, overwrite)  # another call may have finished here meanwhile
        _move(scratch)
        for stale in out.glob(f"{SCRATCH}*"):
            shutil.rmtree(stale, ignore_errors=True)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EFBIG):
            raise
        raise OSError(f"{out}: the disk is full, so no results were written") from error
    finally:
        _undo_move(scratch)
        shutil.rmtree(scratch, ignore_errors=True)
        if made and not any(out.iterdir()):
            out.rmdir()


def _move(scratch: Path) -> None:
    """Only what an earlier call wrote is replaced: the user's own files stay."""
    out, new = scratch.parent, sorted((p.name for p in scratch.iterdir()), key=SUMMARY.__eq__)
    earlier = read_summary(out).get("files", []) if (out / SUMMARY).exists() else []
    (scratch / OLD).mkdir()
    write_whole(scratch / JOURNAL, json.dumps(new))
    for path in sorted(out.iterdir(), key=lambda p: p.name != SUMMARY):
        if path.name in {SUMMARY, *earlier, *new}:
            path.rename(scratch / OLD / path.name)
    for name in new:
        (scratch / name).rename(out / name)
    (scratch / JOURNAL).unlink()


def _undo_move(scratch: Path) -> None:
    """Put earlier results back, if a move was cut short."""
    if not (scratch / JOURNAL).exists():
        return
    out, new = scratch.parent, json.loads((scratch / JOURNAL).read_text(encoding="utf-8"))
    for path in sorted(out.iterdir(), key=lambda p: p.name != SUMMARY):
        if path.name in new and not (scratch / path.name).exists():
            path.rename(scratch / path.name)
    for path in sorted((scratch / OLD).iterdir(), key=lambda p: p.name == SUMMARY):
        path.rename(out / path.name)
    (scratch / JOURNAL).unlink()


def write_whole(path: Path, content: str | bytes) -> None:
    """A failure part of the way through leaves any earlier file as it was."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def digest(folder: Path, about: str) -> str:
    """Names a checkpoint, so that only the same call on the same input takes it up."""
    found = hashlib.sha256(f"{__version__} {about} {users_code()}".encode())
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        found.update(path.read_bytes())
    return found.hexdigest()[:12]


def users_code() -> str:
    """A digest of the modules imported so far that are neither installed nor the main script."""
    found, installed = hashlib.sha256(), (sys.prefix, sys.base_prefix, site.getusersitepackages())
    for name, module in sorted(sys.modules.copy().items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        own = isinstance(file, str) and not file.startswith(installed) and Path(file).is_file()
        if own and not name.startswith(("marketsim", "__")):
            found.update(Path(str(file)).read_bytes())
    return found.hexdigest()


def as_text(cell: Any) -> Any:
    """A name that a spreadsheet would run as a formula gets an apostrophe before it."""
    formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if formula and not NUMBER.fullmatch(cell) else cell


def write_csv(path: Path, table: pd.DataFrame, float_format: str | None = None) -> None:
    table = table.rename(columns=as_text)
    for name in table.columns[[not is_numeric_dtype(kind) for kind in table.dtypes]]:
        if risky := {
            cell: safe for cell in table[name].unique() if (safe := as_text(cell)) is not cell
        }:
            table[name] = table[name].astype(object).replace(risky)
    table.to_csv(path, index=False, lineterminator="\n", float_format=float_format)


def write_tables(folder: Path, results: object) -> None:
    """A CSV file for each of an object's tables, named after it."""
    for name, table in vars(results).items():
        if isinstance(table, pd.DataFrame):
            write_csv(folder / f"{name}.csv", table)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    files = sorted({path.name for path in folder.iterdir()} - {SUMMARY})
    content = {"format_version": FORMAT_VERSION, "marketsim_version": __version__}
    text = json.dumps(content | summary | {"files": files}, indent=2, ensure_ascii=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
    except FileNotFoundError:
        raise InputError(f"{folder}: holds no finished results, as {SUMMARY} is missing") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {error}") from error
    if not isinstance(summary, dict) or not isinstance(summary.get("format_version"), int):
        raise InputError(f"{path}: was not written by marketsim")
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version {summary['format_version']} needs a newer marketsim"
        )
    return summary
