"""Reads scenario.toml, and applies KEY=VALUE overrides to it."""

import copy
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from datetime import date, timedelta
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from marketsim.formats.text.files import read_toml
from marketsim.formats.text.forms import WORKBOOK, table_path
from marketsim.formats.text.origins import shown
from marketsim.formats.text.workbooks import find_sheet
from marketsim.formats.vspd.gdx import is_gdx
from marketsim.market.presets import TODAY
from marketsim.market.settings import SERIES, FuelChange, ReserveChange, Settings
from marketsim.system.errors import InputError, describe
from marketsim.world.series import CARBON

FILE_KEYS = ("demand.files", "hydro.storage_files", "report.metered", "report.prices")
PATH_KEYS = (*FILE_KEYS, "history.folders")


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
    settings = validated(overridden(settings_in(path), overrides), "setting")
    return _holding(
        settings, [key for key, value in flattened(overrides).items() if value is not None]
    )


def settings_in(path: Path) -> dict[str, Any]:
    """The checked content of a TOML file, with the series that its folder's workbook holds."""
    if is_gdx(path):
        return {"name": path.name, "grid": {"file": str(path.absolute())}}
    content = read_toml(path, newest_version=1)
    content.setdefault("name", path.resolve().parent.name)
    validated(content, str(shown(path)))
    book = table_path(path.parent, WORKBOOK)
    for name in SERIES if book.is_file() else ():
        if sheet := find_sheet(book, name):
            content.setdefault("series", {}).setdefault(name, [sheet.name])
    return content


def overridden(content: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy, with other values under some dotted keys. None stands for the default."""
    content = copy.deepcopy(content)
    # A preset brings its own values, in place of those in the file.
    if "rules.preset" in overrides:
        for table, keys in TODAY._asdict().items():
            for key in keys:
                content.get(table, {}).pop(key, None)
    for key, value in overrides.items():
        put(content, key, pinned(key, value, Path()))
    return content


def put(content: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, or with None remove it."""
    *tables, last = parts_of(key)
    holder = content
    for name in tables:
        holder = holder.setdefault(name, {})
        if not isinstance(holder, dict):
            raise InputError(f"setting {key}: {name} is a single value, with no keys under it")
    holder[last] = value
    if value is None:
        del holder[last]


def held(content: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Content that has been `overridden`, without the dated changes that would undo that."""
    settings = validated(content, "setting")
    keys = [key for key, value in overrides.items() if value is not None]
    holding = _holding(settings, keys)
    if holding == settings:
        return content
    return content | holding.model_dump(
        mode="json", include={"changes", "history"}, exclude_none=True
    )


def _holding(settings: Settings, keys: list[str]) -> Settings:
    """A rule or price that is overridden holds on every date, whatever changes or history say."""
    if not (settings.changes or settings.history.folders):
        return settings
    paths = [parts_of(key) for key in keys]
    rules = {path[1] for path in paths if path[0] == "rules" and path[1:]}
    blocks = {path[1] for path in paths if path[0] == "reserve" and path[1:]}
    if "preset" in rules:
        rules |= TODAY.rules.keys()
        blocks |= TODAY.reserve.keys()
    fuels = {
        path[2].lower() for path in paths if path[:2] == ["fuels", "price_per_gj"] and path[2:]
    }
    carbon = ["fuels", "carbon_price"] in paths
    changes = {}
    for day, change in settings.changes.items():
        prices = FuelChange(
            price_per_gj={k: v for k, v in change.fuels.price_per_gj.items() if k not in fuels},
            carbon_price=None if carbon else change.fuels.carbon_price,
        )
        kept = {name: value for name, value in change.rules.items() if name not in rules}
        reserve = ReserveChange(**change.reserve.model_dump(exclude=blocks))
        changes[day] = change.model_copy(
            update={"rules": kept, "fuels": prices, "reserve": reserve}
        )
    history = settings.history
    if history.folders:
        without = {*history.without, *fuels, *([CARBON] if carbon else [])}
        history = history.model_copy(update={"without": tuple(sorted(without))})
    return settings.model_copy(update={"changes": changes, "history": history})


def spell_settings(settings: Mapping[str, Any]) -> str:
    """With true and false as TOML has them."""
    return "; ".join(
        f"{key} = {str(value).lower() if isinstance(value, bool) else value}"
        for key, value in settings.items()
    )


def place_of(path: Path, overrides: Mapping[str, Any], key: str, *under: str) -> str:
    """Where `key`, or the name `under` it, was given: in an override, or else in the file."""
    wanted = [*key.split("."), *under]
    for given in map(parts_of, overrides):
        if given[: len(wanted)] == wanted[: len(given)]:
            return f"setting {key}"
    return f"{shown(path)}, {key}"


def parts_of(key: str) -> list[str]:
    """As in TOML, a name in double quotes may hold dots. A firm's or plant's needs no quotes."""
    parts = [part.strip('"') for part in re.split(r'\.(?=(?:[^"]*"[^"]*")*[^"]*$)', key)]
    return [*parts[:2], ".".join(parts[2:])] if parts[0] == "agents" and parts[2:] else parts


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted key. An empty table is a value, which clears what was there."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            quoted = {f'"{name}"' if "." in name else name: v for name, v in value.items()}
            flat |= {f"{key}.{inner}": v for inner, v in flattened(quoted).items()}
        else:
            flat[key] = value
    return flat


def dotted(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A table of settings by dotted key, with each value `pinned` to `folder`."""
    return {key: pinned(key, value, folder) for key, value in flattened(table).items()}


def pinned(key: str, value: Any, folder: Path) -> Any:
    """A value as TOML can hold it, with absolute paths for any files that it names in `folder`."""
    if (key in PATH_KEYS or key.startswith("series.")) and value is not None:
        paths = value if isinstance(value, list | tuple) else [value]
        if key not in PATH_KEYS and not all(isinstance(item, str | PathLike) for item in paths):
            raise InputError(
                f"setting {key}: expected the path of a table; "
                "give a DataFrame to marketsim.Scenario, which can start from another scenario"
            )
        return [str((folder / str(item)).absolute()) for item in paths]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {k: pinned(f"{key}.{k}", v, folder) for k, v in value.items() if v is not None}
    if isinstance(value, list | tuple | range):
        return [pinned(key, item, folder) for item in value]
    if isinstance(value, timedelta):
        return f"{value.total_seconds() / 60:g}min"
    if isinstance(value, str | Path):
        source, _, name = str(value).rpartition(":")
        if source.endswith(".py") and (folder / source).is_file():
            return f"{(folder / source).absolute()}:{name}"
        exists = key.endswith(("file", "costs")) and (folder / value).exists()
        return str((folder / value).absolute() if exists else value)
    if value is not None and not isinstance(value, int | float | date):
        raise InputError(f"setting {key}: a {type(value).__name__} cannot be saved in a scenario")
    return value


def inputs(settings: Settings, folder: Path) -> list[Path]:
    """The files that the settings name: data, offers and Python."""
    found: list[Path] = []

    def note(name: str) -> str:
        found.append(folder / name)
        return name

    map_paths(settings, note)
    return found


def map_paths(settings: Settings, change: Callable[[str], str]) -> dict[str, Any]:
    """The settings as TOML content, with `change` applied to every path in them."""

    def code(target: str) -> str:
        source, _, name = target.rpartition(":")
        return f"{change(source)}:{name}" if source.endswith(".py") else target

    content = settings.model_dump(mode="json", exclude_none=True)
    for table, key in (each.split(".") for each in FILE_KEYS):
        content[table][key] = [change(name) for name in content[table][key]]
    content["series"] = {key: list(map(change, paths)) for key, paths in settings.series.items()}
    for key in ("file", "costs"):
        if key in content["grid"]:
            content["grid"][key] = change(content["grid"][key])
    if settings.constraints:
        content["constraints"] = code(settings.constraints)
    agents = content["agents"]
    agents |= {key: code(agents[key]) for key in ("default", "cost")}
    for group in ("firms", "plants"):
        agents[group] = {name: code(strategy) for name, strategy in agents[group].items()}
    for options in (*content["strategies"].values(), *content["extra_rules"].values()):
        for key, convert in (("use", code), ("base", code), ("file", change)):
            if key in options:
                options[key] = convert(str(options[key]))
    return content


def validated(content: dict[str, Any], source: str) -> Settings:
    try:
        return Settings.model_validate(content)
    except ValidationError as error:
        separator = " " if source == "setting" else ", "
        raise InputError(f"{source}{separator}{describe(error, Settings)}") from None
