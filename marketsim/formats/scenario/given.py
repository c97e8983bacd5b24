"""Tells what the user gave from what is a default, or came with a built-in scenario.

A folder that was saved with results spells out every setting, and a copy of a built-in scenario
has all of that one's. So a value counts as given if it is overridden, or differs from both.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from marketsim.formats.history.demand import SeasonRow
from marketsim.formats.history.matching import MeterRow
from marketsim.formats.history.planned import CodeRow
from marketsim.formats.history.water_gauges import GaugeRow, YieldRow
from marketsim.formats.scenario.catchments import FlowRow, PlaceRow, StationRow, UnitRow
from marketsim.formats.scenario.folder import SETTINGS, built_in
from marketsim.formats.scenario.fuels import PlantRow
from marketsim.formats.scenario.reserves import ReserveRow
from marketsim.formats.scenario.seasons import HourRow, InflowRow, MonthRow
from marketsim.formats.scenario.settings import (
    flattened,
    overridden,
    parts_of,
    settings_in,
    validated,
)
from marketsim.formats.scenario.sites import Site
from marketsim.formats.text.tables import Table, read_table
from marketsim.market.presets import PRESETS
from marketsim.market.rules import Rules
from marketsim.market.settings import BEFORE_ANY_RUN, Settings
from marketsim.system.assets import Bid, Lake
from marketsim.system.network import Line, Node
from marketsim.system.values import Record
from marketsim.world.inputs import Maintenance, Outage, ScriptedForecast

Key = tuple[str, ...]
ROWS: dict[str, type[Record]] = {
    "nodes.csv": Node,
    "lines.csv": Line,
    "plants.csv": PlantRow,
    "bids.csv": Bid,
    "lakes.csv": Lake,
    "inflows.csv": InflowRow,
    "months.csv": MonthRow,
    "daily_shape.csv": HourRow,
    "outages.csv": Outage,
    "maintenance.csv": Maintenance,
    "forecasts.csv": ScriptedForecast,
    "reserves.csv": ReserveRow,
    "places.csv": PlaceRow,
    "stations.csv": StationRow,
    "flows.csv": FlowRow,
    "sites.csv": Site,
    "units.csv": UnitRow,
    "meters.csv": MeterRow,
    "outage_codes.csv": CodeRow,
    "load_seasons.csv": SeasonRow,
    "gauges.csv": GaugeRow,
    "yields.csv": YieldRow,
}
TEXTS = ("description", "real", "assumed")


def leaves(settings: Settings) -> dict[Key, Any]:
    """Each value, by the parts of its key."""

    def under(key: Key, value: Any) -> Iterator[tuple[Key, Any]]:
        is_an_option = len(key) == 3 and key[0] in ("strategies", "extra_rules")
        if isinstance(value, dict) and not is_an_option:
            for name, inner in value.items():
                yield from under((*key, name), inner)
        elif value is not None:
            yield key, value

    return dict(under((), settings.model_dump(mode="json")))


@cache
def _shipped() -> dict[Path, Settings]:
    folders = built_in().values()
    return {each: validated(settings_in(each / SETTINGS), str(each)) for each in folders}


@cache
def _plain(preset: str) -> Settings:
    return Settings.model_validate({"name": "plain", "rules": {"preset": preset}})


def original_of(settings: Settings) -> Path | None:
    """The folder of the built-in scenario that this is, or is a copy of, by its name or texts."""
    for folder, shipped in _shipped().items():
        same_text = any(getattr(settings, text) == getattr(shipped, text) for text in TEXTS)
        if same_text or settings.name == shipped.name:
            return folder
    return None


def given_settings(path: Path, overrides: Mapping[str, Any], run: Settings) -> dict[Key, Any]:
    """Of the TOML file at `path`, with its `overrides`. `run` is what was loaded from it."""
    written = validated(overridden(settings_in(path), overrides), "setting")
    usual = [_plain(written.rules.preset)]
    if folder := original_of(written):
        # A saved folder has the rules and prices of its run's first day.
        shipped = _shipped()[folder]
        usual += [shipped, shipped.on(written.run.start), shipped.on(run.run.start)]
    known = [leaves(each) for each in usual]
    known[0]["rules", "preset"] = Rules().preset
    # A folder that was saved before the default prices of scarcity last changed has a preset's.
    for preset in PRESETS:
        dated = leaves(_plain(preset))
        known.append({key: value for key, value in dated.items() if key[-1].endswith("scarcity")})
    asked = {tuple(parts_of(key)) for key in flattened(overrides)}
    return {
        key: value
        for key, value in leaves(written).items()
        if key[:2] != ("changes", str(BEFORE_ANY_RUN))
        and (key in asked or all(each.get(key) != value for each in known))
    }


def given_rows(folder: Path, name: str, original: Path | None) -> Iterator[tuple[str, Any, Key]]:
    """Each row that the `original` lacks: what to call it, the row, and the columns given in it."""
    model = ROWS[name]
    table: Table[Any] = read_table(folder / name, model, optional=True)
    shipped = _shipped_rows(original, name) if original and table.records else frozenset()
    by_name = {vars(row).get("name"): vars(row) for row in shipped if "name" in vars(row)}
    defaults = {column: about.default for column, about in model.model_fields.items()}
    for number, row in zip(table.numbers, table.records, strict=True):
        if row not in shipped:
            values = vars(row)
            before = by_name.get(values.get("name"), defaults)
            columns = [c for c, value in values.items() if value not in (defaults[c], before[c])]
            yield values.get("name", f"row {number}"), row, tuple(columns)


@cache
def _shipped_rows(folder: Path, name: str) -> frozenset[Any]:
    return frozenset(read_table(folder / name, ROWS[name], optional=True).records)
