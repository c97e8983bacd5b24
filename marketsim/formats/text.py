"""Opens a text file however it was saved: plain, gzipped or zipped, in UTF-8 or UTF-16."""

import codecs
import gzip
import json
import tomllib
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from marketsim.system.errors import InputError

LARGEST_BYTES = 2**30


def _members(path: Path, most: int, several: bool) -> Iterator[tuple[Path, bytes]]:
    """Each file that `path` holds, unpacked, until `most` bytes have been read."""
    try:
        with path.open("rb") as file:
            magic = file.read(4)
            file.seek(0)
            if magic[:2] == b"\x1f\x8b":
                yield path, gzip.GzipFile(fileobj=file).read(most)
            elif magic == b"PK\x03\x04":
                archive = zipfile.ZipFile(file)
                for name in _listed(path, archive, most, several):
                    data = archive.open(name).read(most)
                    most -= len(data)
                    yield path / name.lstrip("/"), data
            else:
                yield path, file.read(min(path.stat().st_size + 1, most))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file") from None
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: cannot be read: {error}") from error


def _listed(path: Path, archive: zipfile.ZipFile, most: int, several: bool) -> list[str]:
    names = archive.namelist()
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{path}: is a workbook; save its sheet as CSV")
    names = sorted(n for n in names if not n.endswith(("/", ".DS_Store")) and "__MACOSX" not in n)
    if not names or (len(names) > 1 and not several):
        raise InputError(f"{path}: expected one file in this archive (found {len(names)})")
    if most > LARGEST_BYTES:
        _check_size(path, sum(archive.getinfo(name).file_size for name in names))
    return names


def _check_size(path: Path, size: int) -> None:
    if size > LARGEST_BYTES:
        raise InputError(f"{path}: is larger than the limit of 1 GB")


def read_bytes(path: Path, most: int = LARGEST_BYTES + 1) -> bytes:
    """The file's content, unpacked, or its first `most` bytes."""
    [(_, data)] = _members(path, most, several=False)
    _check_size(path, len(data))
    return data


def read_texts(path: Path) -> Iterator[tuple[Path, str]]:
    """The text of each member of a zip, named `path / member`, or of the one file."""
    for name, data in _members(path, LARGEST_BYTES + 1, several=True):
        _check_size(path, len(data))
        yield name, _decoded(name, data)


def read_text(path: Path, ascii_only: bool = False) -> str:
    """The file's text, with newlines as \\n and each macron joined to its letter.

    `ascii_only` says that nothing else carries meaning, so any code page will do.
    """
    return _decoded(path, read_bytes(path), ascii_only)


def _decoded(path: Path, data: bytes, ascii_only: bool = False) -> str:
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding, "replace" if ascii_only else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: is not UTF-8, and its code page cannot be told; save it as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n")).rstrip(
        "\x1a"
    )


def read_json(path: Path, newest_version: int | None = None) -> Any:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{path}: is not valid JSON: it is nested too deeply") from None
    _check_version(path, content, newest_version)
    return content


def read_toml(path: Path, newest_version: int) -> dict[str, Any]:
    try:
        content = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None
    _check_version(path, content, newest_version)
    return content


def _check_version(path: Path, content: Any, newest: int | None) -> None:
    version = content.get("format_version") if isinstance(content, dict) else None
    if newest and isinstance(version, int) and version > newest:
        raise InputError(f"{path}: format_version {version} needs a newer marketsim")
