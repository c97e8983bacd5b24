"""Opens a text file however it was saved: plain, gzipped or zipped, in UTF-8 or UTF-16."""

import codecs
import gzip
import json
import tomllib
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import Any

from marketsim.system.errors import InputError

LARGEST_BYTES = 2**30


def read_bytes(path: Path, most: int = LARGEST_BYTES + 1) -> bytes:
    """The file's content, unpacked, or its first `most` bytes."""
    try:
        with path.open("rb") as file:
            magic = file.read(4)
            file.seek(0)
            if magic[:2] == b"\x1f\x8b":
                data = gzip.GzipFile(fileobj=file).read(most)
            elif magic == b"PK\x03\x04":
                archive = zipfile.ZipFile(file)
                names = [
                    n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n
                ]
                if len(names) != 1:
                    raise InputError(
                        f"{path}: expected one file in this archive; save a workbook as CSV"
                    )
                data = archive.open(names[0]).read(most)
            else:
                data = file.read(min(path.stat().st_size + 1, most))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file") from None
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: cannot be read: {error}") from error
    if len(data) > LARGEST_BYTES:
        raise InputError(f"{path}: is larger than the limit of 1 GB")
    return data


def read_text(path: Path, ascii_only: bool = False) -> str:
    """The file's text, with newlines as \\n and each macron joined to its letter.

    `ascii_only` says that nothing else carries meaning, so any code page will do.
    """
    data, encoding = read_bytes(path), "utf-8-sig"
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
