"""Reads scenario.toml, and applies KEY=VALUE overrides to it."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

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
    try:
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
        *tables, last = key.split(".", 2) if key.startswith("agents.") else key.split(".")
        holder = content
        for name in tables:
            holder = holder.setdefault(name, {})
            if not isinstance(holder, dict):
                raise InputError(f"setting {key}: {name} is a single value, with no keys under it")
        holder[last] = value
    return _validate(content, "setting")


def _validate(content: dict[str, Any], source: str) -> Settings:
    try:
        return Settings.model_validate(content)
    except ValidationError as error:
        separator = " " if source == "setting" else ", "
        raise InputError(f"{source}{separator}{describe(error, Settings)}") from None
