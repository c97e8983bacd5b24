"""Output folders, which look complete only once they are."""

import json
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from marketsim import __version__
from marketsim.system.errors import InputError

FORMAT_VERSION = 1
SUMMARY = "summary.json"


def check_free(out: Path, overwrite: bool) -> None:
    """Refuse a folder whose contents would be lost. Hidden files, such as checkpoints, are safe."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file, not a folder")
    if out.exists() and (held := {p.name for p in out.iterdir() if not p.name.startswith(".")}):
        if not overwrite:
            raise InputError(f"{out}: is not empty; choose another folder, or ask to overwrite it")
        if SUMMARY not in held or "marketsim_version" not in read_summary(out):
            raise InputError(f"{out}: does not hold marketsim's results, so it is not overwritten")


@contextmanager
def staged(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder whose contents move into `out` if all goes well, the summary last."""
    check_free(out, overwrite)
    scratch, made = out / f".partial-{secrets.token_hex(4)}", not out.exists()
    try:
        scratch.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}") from error
    try:
        yield scratch
        new, old = sorted(scratch.iterdir(), key=lambda p: p.name == SUMMARY), scratch / ".old"
        old.mkdir()
        earlier = read_summary(out).get("files", []) if (out / SUMMARY).exists() else []
        # Only what an earlier run wrote is replaced; the user's own files in the folder stay.
        replaced = {SUMMARY, *earlier, *(path.name for path in new)}
        for path in sorted(out.iterdir(), key=lambda p: p.name != SUMMARY):
            if path.name in replaced:
                path.rename(old / path.name)
        for path in new:
            path.rename(out / path.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if made and not any(out.iterdir()):
            out.rmdir()


def write_whole(path: Path, text: str) -> None:
    """A failure part of the way through leaves any earlier file as it was."""
    partial = path.with_name(f".{path.name}.partial-{secrets.token_hex(4)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_text(text, encoding="utf-8")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_tables(folder: Path, results: object) -> None:
    """A CSV file for each of an object's tables, named after it."""
    for name, table in vars(results).items():
        if isinstance(table, pd.DataFrame):
            table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")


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
