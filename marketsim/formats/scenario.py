"""Scenario folders: one TOML file and CSV tables, validated on entry."""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import resources
from operator import attrgetter
from pathlib import Path
from typing import Any

import tomli_w

from marketsim.formats.catchments import pooled, read_catchments
from marketsim.formats.gdx import is_gdx
from marketsim.formats.grid_scenario import grid_scenario
from marketsim.formats.measured import read_demand, read_generation
from marketsim.formats.reserves import read_reserve_market
from marketsim.formats.seasons import read_seasons
from marketsim.formats.settings import read_settings
from marketsim.formats.structure import with_contracts
from marketsim.formats.system import read_system
from marketsim.formats.tables import read_table
from marketsim.market.scenario import Outage, Scenario, ScriptedForecast, Settings
from marketsim.system.assets import System
from marketsim.system.calendar import periods_in
from marketsim.system.errors import InputError, unknown
from marketsim.system.values import Name, Record

SETTINGS = "scenario.toml"
TABLES = tuple(
    f"{name}.csv"
    for name in [
        "nodes",
        "lines",
        "plants",
        "lakes",
        "bids",
        "months",
        "daily_shape",
        "inflows",
        "outages",
        "forecasts",
        "sites",
        "reserves",
        "places",
        "stations",
        "flows",
        "units",
    ]
)
NOT_ON_A_REAL_GRID = (
    "engine",
    "constraints",
    "hydro",
    "fuels",
    "reserve",
    "forecasts.solar",
    "report.metered",
    "demand.files",
    "demand.mean_mw",
    "demand.variability",
    "rules.scarcity",
    "rules.surplus_price",
    "rules.day_ahead",
    "run.warm_up_days",
    "structure",
)
CLOCK_ONLY = ("contracts", "extra_rules", "rules.day_ahead", "rules.price_cap")


class Site(Record):
    site: Name
    node: Name


def built_in() -> dict[str, Path]:
    root = Path(str(resources.files("marketsim.scenarios")))
    return {path.parent.name: path.parent for path in sorted(root.glob(f"*/{SETTINGS}"))}


def locate(scenario: str | Path) -> Path:
    """The TOML file of a folder, a TOML file or a built-in name, tried in that order."""
    path = Path(scenario)
    if (path / SETTINGS).is_file():
        return path / SETTINGS
    if path.is_file() and (path.suffix.lower() == ".toml" or is_gdx(path)):
        return path
    if str(scenario) in built_in():
        return built_in()[str(scenario)] / SETTINGS
    if path.exists():
        raise InputError(f"{path}: a scenario is a folder that holds {SETTINGS}")
    raise InputError(unknown("scenario", str(scenario), built_in()) + " (or give a folder's path)")


def load_scenario(
    scenario: str | Path, overrides: Mapping[str, Any] | None = None, clock: bool = True
) -> Scenario:
    """Read a built-in scenario or a folder. `overrides` maps dotted keys to values.

    Unless it is for the `clock`, its batteries are idle, and a note says what else is left out.
    """
    path = locate(scenario)
    folder, settings = path.parent, read_settings(path, overrides or {})
    if settings.grid.file:
        return _on_real_grid(path, settings, settings.grid.file)
    if settings.grid.costs:
        raise InputError(f"{path}, grid.costs: only a real case takes a table of costs")
    system, notes = read_system(folder, settings, clock), [] if clock else _clock_only(settings)
    if not clock and system.fleet.batteries.any():
        notes.append("Batteries are idle, as they trade only in the market's clock.")
    chains = settings.hydro.rivers is not False
    system = replace(
        system, catchments=read_catchments(folder, system) if chains else pooled(system)
    )
    reserve = read_reserve_market(folder, system, settings.reserve, settings.rules.reserve)
    if settings.rules.reserve:
        system = replace(system, reserve=reserve)
    seasons = read_seasons(folder, system)
    _check_settings(path, settings, system)
    capacity_gwh = system.lake_capacity_mwh.sum() / 1000
    for name in ("storage_mean_gwh", "opening_gwh"):
        if (
            system.lakes
            and (gwh := getattr(seasons, name)) is not None
            and gwh.max() > capacity_gwh
        ):
            raise InputError(
                f"{folder / 'months.csv'}, {name}: the lakes hold only {capacity_gwh:g} GWh"
            )
    nodes = [system.network.nodes[n].name for n in system.network.priced]

    outages = read_table(folder / "outages.csv", Outage, optional=True)
    outages.refer("plant", system.fleet.names)
    outages.refer("line", [line.name for line in system.network.lines])
    scripted = read_table(folder / "forecasts.csv", ScriptedForecast, optional=True)
    scripted.refer("plant", system.fleet.names)
    scripted.refer("node", nodes)
    scripted.unique("lead", "node", "plant", "trading_date", "trading_period")
    for k, row in enumerate(scripted.records):
        if row.trading_date and (row.trading_period or 0) > periods_in(row.trading_date):
            raise scripted.error(k, f"trading_period: {row.trading_date} does not have so many")
    sites = read_table(folder / "sites.csv", Site, optional=True)
    sites.refer("node", nodes)
    sites.unique("site")

    demand = metered = None
    if files := [folder / name for name in settings.demand.files]:
        by_site = {row.site.upper(): row.node for row in sites.records}
        demand = read_demand(files, system.network, settings.demand, by_site, notes)
    if files := [folder / name for name in settings.report.metered]:
        metered = read_generation(files, notes)
    named = {file.name for file in inputs(settings, folder)}
    for file in sorted(folder.iterdir()):
        if file.suffix.lower() == ".csv" and file.name not in {*TABLES, *named}:
            notes.append(f"{file.name} is not read: {unknown('table', file.name, TABLES)}")
    return Scenario(
        settings,
        system,
        folder,
        seasons,
        outages.records,
        scripted.records,
        demand,
        metered,
        notes=tuple(notes),
    )


def _clock_only(settings: Settings) -> list[str]:
    plain = Settings(name=settings.name)
    given = [key for key in CLOCK_ONLY if attrgetter(key)(settings) != attrgetter(key)(plain)]
    return [f"These apply only in the market's clock: {', '.join(given)}."] if given else []


def _on_real_grid(path: Path, settings: Settings, file: str) -> Scenario:
    """A real case brings its own system, so what would describe another is refused, not ignored."""
    for name in TABLES if not is_gdx(path) else ():
        if (path.parent / name).exists():
            raise InputError(f"{path.parent / name}: a scenario on a real grid has no such table")
    plain = Settings(name=settings.name)
    for key in NOT_ON_A_REAL_GRID:
        if attrgetter(key)(settings) != attrgetter(key)(plain):
            raise InputError(f"{path}, {key}: this does not apply on a real grid")
    scenario = grid_scenario(settings, path.parent, file)
    if not scenario.settings.rules.reserve:
        raise InputError(f"{path}, rules.reserve: a real grid always clears reserve")
    _check_settings(path, scenario.settings, scenario.system)
    return replace(scenario, system=with_contracts(scenario.system, settings))


def _check_settings(path: Path, settings: Settings, system: System) -> None:
    nodes, demand = system.network.nodes, settings.demand
    merged = [firm for firms in settings.structure.merge.values() for firm in firms]
    firms = {*system.firms, *merged, *(firm for each in system.former.values() for firm in each)}
    references = (
        ("agents.firms", "firm", settings.agents.firms, firms),
        ("agents.plants", "plant", settings.agents.plants, system.fleet.names),
        ("report.nodes", "node", settings.report.nodes, [n.name for n in nodes if not n.junction]),
    )
    for key, kind, names, known in references:
        for name in names:
            if name not in known:
                raise InputError(f"{path}, {key}: {unknown(kind, name, sorted(known))}")
    flat_mw = sum(node.flat_mw for node in nodes)
    if not demand.files and any(node.load_share for node in nodes) != (demand.mean_mw > flat_mw):
        raise InputError(
            f"{path}, demand.mean_mw: give it, above the {flat_mw:g} MW of flat load, "
            "together with a load_share in nodes.csv"
        )
    capacity_gwh = system.lake_capacity_mwh.sum() / 1000
    if (settings.hydro.opening_gwh or 0) > capacity_gwh:
        raise InputError(f"{path}, hydro.opening_gwh: the lakes hold only {capacity_gwh:g} GWh")


def inputs(settings: Settings, folder: Path) -> list[Path]:
    """The files that the settings name: data, offers and Python."""
    found: list[Path] = []

    def note(name: str) -> str:
        found.append(folder / name)
        return name

    _map_paths(settings, note)
    return found


def _map_paths(settings: Settings, change: Callable[[str], str]) -> dict[str, Any]:
    """The settings as TOML content, with `change` applied to every path in them."""

    def code(target: str) -> str:
        source, _, name = target.rpartition(":")
        return f"{change(source)}:{name}" if source.endswith(".py") else target

    content = settings.model_dump(mode="json", exclude_none=True)
    content["demand"]["files"] = [change(name) for name in settings.demand.files]
    content["report"]["metered"] = [change(name) for name in settings.report.metered]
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


def save_scenario(scenario: Scenario, target: Path) -> None:
    """Write a folder that reproduces the scenario, with every setting and every input."""
    target.mkdir(exist_ok=True)
    for name in () if scenario.grid else TABLES:
        if (scenario.folder / name).exists():
            shutil.copyfile(scenario.folder / name, target / name)
    copies: dict[Path, str] = {}

    def copy(name: str) -> str:
        source = (scenario.folder / name).resolve()
        if not source.is_file():  # named by a strategy that nobody uses
            return name
        if source not in copies:
            taken = (target / source.name).exists()
            copies[source] = f"{len(copies)}_{source.name}" if taken else source.name
            shutil.copyfile(source, target / copies[source])
        return copies[source]

    text = tomli_w.dumps(_map_paths(scenario.settings, copy), multiline_strings=True)
    (target / SETTINGS).write_text(text, encoding="utf-8")


def copy_scenario(source: str | Path, target: Path) -> None:
    """Make an editable copy, comments and all."""
    scenario, path = load_scenario(source), locate(source)
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{target}: already exists and is not an empty folder")
    if is_gdx(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        return save_scenario(scenario, target)
    folder = scenario.folder.resolve()
    named = [*map(Path, TABLES), *inputs(scenario.settings, Path())]
    files = [name for name in named if not name.is_absolute() and (folder / name).is_file()]
    for name in files:
        if ".." in name.parts:
            raise InputError(f"{path}: {name} lies outside the folder; give its absolute path")
    try:
        for name in (Path(SETTINGS), *files):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path if name == Path(SETTINGS) else folder / name, target / name)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}") from error
