"""Reads scenario.toml, and applies KEY=VALUE overrides to it."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from marketsim.formats.gdx import is_gdx
from marketsim.formats.text import read_text
from marketsim.market.scenario import Settings
from marketsim.system.errors import InputError, describe

PATH_KEYS = ("demand.files", "report.metered")


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Read `KEY=VALUE` texts. A value is TOML if it can be, and otherwise plain text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(
                f"--set {assignment}: expected KEY=VALUE, such as rules.gate_closure=2h"
            )
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text
    return overrides


def read_settings(path: Path, overrides: Mapping[str, Any]) -> Settings:
    """`path` is a TOML file, or a real case that stands for one that names it."""
    try:
        if is_gdx(path):
            content: dict[str, Any] = {"name": path.name, "grid": {"file": str(path.absolute())}}
        else:
            content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from None
    if isinstance(version := content.get("format_version"), int) and version > 1:
        raise InputError(f"{path}: format_version {version} needs a newer marketsim")
    content.setdefault("name", path.resolve().parent.name)
    _validate(content, str(path))
    content = copy.deepcopy(content)
    # A preset brings its own gate closure and pricing, in place of those in the file.
    if "rules.preset" in overrides:
        for key in ("gate_closure", "pricing"):
            content.get("rules", {}).pop(key, None)
    for key, value in overrides.items():
        if key in PATH_KEYS:  # unlike paths in the file, these are relative to the working folder
            paths = value if isinstance(value, list | tuple) else [value]
            value = [str(Path(str(item)).absolute()) for item in paths]
        value = _plain(key, value)
        *tables, last = key.split(".", 2) if key.startswith("agents.") else key.split(".")
        holder = content
        for name in tables:
            holder = holder.setdefault(name, {})
            if not isinstance(holder, dict):
                raise InputError(f"setting {key}: {name} is a single value, with no keys under it")
        holder[last] = value
        if value is None:  # back to the default
            del holder[last]
    return _validate(content, "setting")


def _plain(key: str, value: Any) -> Any:
    """A value as TOML can hold it, so that the saved scenario runs. Files that exist are pinned."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {k: _plain(f"{key}.{k}", v) for k, v in value.items() if v is not None}
    if isinstance(value, list | tuple):
        return [_plain(key, item) for item in value]
    if isinstance(value, timedelta):
        return f"{value.total_seconds() / 60:g}min"
    if isinstance(value, str | Path):
        source, _, name = str(value).rpartition(":")
        if source.endswith(".py") and Path(source).is_file():
            return f"{Path(source).absolute()}:{name}"
        exists = key.endswith(("file", "costs")) and Path(value).exists()
        return str(Path(value).absolute() if exists else value)
    if value is not None and not isinstance(value, int | float | date):
        raise InputError(f"setting {key}: a {type(value).__name__} cannot be saved in a scenario")
    return value


def _validate(content: dict[str, Any], source: str) -> Settings:
    try:
        return Settings.model_validate(content)
    except ValidationError as error:
        separator = " " if source == "setting" else ", "
        raise InputError(f"{source}{separator}{describe(error, Settings)}") from None
