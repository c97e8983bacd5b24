"""Scenario folders: one TOML file and CSV tables, validated on entry."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

from marketsim.formats.emi.measured import read_demand, read_generation
from marketsim.formats.emi.storage import read_openings
from marketsim.formats.scenario.catchments import pooled, read_catchments, unit_plants
from marketsim.formats.scenario.changes import (
    dated_series,
    eras,
    outside_its_years,
    superseded,
)
from marketsim.formats.scenario.contents import SETTINGS as SETTINGS
from marketsim.formats.scenario.contents import TABLES as TABLES
from marketsim.formats.scenario.fuels import check_fuels
from marketsim.formats.scenario.grid import grid_scenario
from marketsim.formats.scenario.history import History
from marketsim.formats.scenario.near_misses import near_misses
from marketsim.formats.scenario.price_errors import read_observed
from marketsim.formats.scenario.replayed import replay_notes
from marketsim.formats.scenario.reserves import read_reserve_market
from marketsim.formats.scenario.response import check_loads, metered_notes
from marketsim.formats.scenario.seasons import read_seasons
from marketsim.formats.scenario.series import named_in, read_series
from marketsim.formats.scenario.settings import flattened, inputs, place_of, read_settings
from marketsim.formats.scenario.sites import check_site, read_sites
from marketsim.formats.scenario.structure import split_contract_notes, with_contracts
from marketsim.formats.scenario.system import Tables, of_the_run
from marketsim.formats.scenario.unread import unread
from marketsim.formats.scenario.workbook import unpacked
from marketsim.formats.text.files import read_toml
from marketsim.formats.text.forms import WORKBOOK
from marketsim.formats.text.origins import origins_of, shown
from marketsim.formats.text.tables import read_table, table_path
from marketsim.formats.text.workbooks import is_workbook
from marketsim.formats.vspd.gdx import is_gdx
from marketsim.market.modes import not_honoured
from marketsim.market.scenario import Scenario
from marketsim.market.settings import Settings
from marketsim.market.strategies import installed
from marketsim.system.assets import System
from marketsim.system.calendar import periods_in
from marketsim.system.errors import InputError, unknown
from marketsim.world.inputs import Outage, ScriptedForecast

Source = str | PathLike[str]  # a name, a path, or a scenario that was built in Python
Place = Callable[..., str]  # where a key was given, to start a message with


def built_in() -> dict[str, Path]:
    root = Path(str(resources.files("marketsim.scenarios")))
    return {path.parent.name: path.parent for path in sorted(root.glob(f"*/{SETTINGS}"))}


def locate(scenario: Source) -> Path:
    """The TOML file of a folder, a workbook, a TOML file or a built-in name, in that order."""
    path = Path(scenario)
    if path.name.lower() == WORKBOOK and table_path(path.parent, SETTINGS).is_file():
        path = path.parent
    if (settings := table_path(path, SETTINGS)).is_file():
        return settings
    for book in (table_path(path, WORKBOOK), path):
        if is_workbook(book) and book.is_file():
            return unpacked(book) / SETTINGS
    if path.is_file() and (path.suffix.lower() == ".toml" or is_gdx(path)):
        return path
    if str(scenario) in built_in():
        return built_in()[str(scenario)] / SETTINGS
    if path.exists():
        raise InputError(
            f"{path}: a scenario is a folder that holds {SETTINGS}, or an .xlsx workbook"
        )
    raise InputError(unknown("scenario", str(scenario), built_in()) + " (or give a folder's path)")


def load_scenario(
    scenario: Source, overrides: Mapping[str, Any] | None = None, clock: bool = True
) -> Scenario:
    """Read a built-in scenario or a folder. `overrides` maps dotted keys to values.

    Unless it is for the `clock`, its batteries are idle, and a note says what else is left out.
    """
    path = locate(scenario)
    folder, settings = path.parent, read_settings(path, overrides or {})
    place = partial(place_of, path, overrides or {})
    _check_named_files(folder, settings)
    if clock:
        _check_strategies(place, settings)
    if settings.grid.file:
        real = _on_real_grid(path, place, settings, settings.grid.file)
        return _with_real_trading(real, {}) if clock else real
    if settings.grid.costs:
        raise InputError(f"{place('grid.costs')}: only a real case takes a table of costs")
    notes = (
        superseded(settings, flattened(read_toml(path, newest_version=1)))
        if settings.changes
        else []
    )
    settings = settings.on(settings.run.start)
    if not clock and (idle := not_honoured(settings, "study")):
        notes.append(f"These apply only in the market's clock: {', '.join(idle)}.")
    tables = Tables.read(folder)
    notes += outside_its_years(settings)
    sites = read_sites(folder, [node.name for node in tables.nodes.records if not node.junction])
    for name in settings.report.nodes:
        check_site(place("report.nodes", name), name, tables.nodes.records, sites)
    history = None
    if settings.history.folders:
        history = History.read(folder, settings, tables, sites, clock)
        settings = history.with_new_plants(settings)
        notes += history.past.notes
    loaded = _with_files(_from_tables(tables, folder, settings, place, clock, notes), sites, notes)
    if history:
        loaded = history.under(loaded)
    check_loads(loaded.system)
    check_fuels(loaded)
    notes += metered_notes(loaded)
    loaded = replace(loaded, notes=(*notes, *unread(folder, settings)))
    return _with_real_trading(loaded, sites) if clock else loaded


def _from_tables(
    tables: Tables, folder: Path, settings: Settings, place: Place, clock: bool, notes: list[str]
) -> Scenario:
    systems = tables.systems(settings)
    system = of_the_run(systems, settings, clock)
    notes += near_misses(tables, systems, settings)
    if not clock and system.fleet.batteries.any():
        notes.append("Batteries are idle, as they trade only in the market's clock.")
    elif system.fleet.batteries.any() and not settings.rules.rebidding:
        notes.append("The battery strategy is idle: with rebidding off, it sees no price in time.")
    if clock:
        notes += split_contract_notes(system, settings)
    if not clock and system.has_commitment:
        notes.append("Start costs, notice, and minimum output and times apply only in the clock.")
    if not clock and any(each.fleet.capacity_mw[each.fleet.loads].any() for each in systems):
        notes.append("Demand response is left out, as it trades only in the market's clock.")
    pools = settings.hydro.rivers is False
    rivers = pooled(system) if pools else read_catchments(folder, system)
    reserve = read_reserve_market(folder, system, settings.reserve, settings.rules.reserve)
    system = replace(
        system,
        catchments=rivers,
        reserve=reserve if settings.rules.reserve else system.reserve,
        units=unit_plants(folder),
    )
    series = read_series(folder, settings, system, notes)
    tables.check_weather(system, named_in(series, "potential"))
    seasons = read_seasons(folder, system, named_in(series, "inflow"))
    owners = {plant.firm for each in systems for plant in each.plants}
    _check_settings(place, settings, system, owners | tables.owners(settings))
    _check_demand(place, settings, system, named_in(series, "demand"))
    return Scenario(
        settings,
        system,
        folder,
        seasons,
        _outages(folder, system),
        _scripted(folder, system, system.network.priced_names),
        eras=eras(system, systems, settings),
        dated=dated_series(systems, settings),
        records=tuple(series),
    )


def _with_files(scenario: Scenario, sites: Mapping[str, str], notes: list[str]) -> Scenario:
    """With the published files that are named one by one."""
    folder, settings, system = scenario.folder, scenario.settings, scenario.system
    if files := [folder / name for name in settings.demand.files]:
        demand = read_demand(files, system.network, settings.demand, scenario.seasons, sites, notes)
        scenario = replace(scenario, demand=demand)
    if files := [folder / name for name in settings.report.metered]:
        scenario = replace(scenario, metered=read_generation(files, notes))
    if files := [folder / name for name in settings.hydro.storage_files]:
        rivers = read_catchments(folder, system)
        openings = read_openings(files, system, rivers, settings.run.start, notes)
        scenario = scenario.with_openings(openings)
    return scenario


def _outages(folder: Path, system: System) -> tuple[Outage, ...]:
    table = read_table(folder / "outages.csv", Outage, optional=True)
    table.refer("plant", system.named)
    table.refer("line", [line.name for line in system.network.lines])
    return tuple(row for row in table.records if row.plant not in system.absent)


def _scripted(folder: Path, system: System, nodes: list[str]) -> tuple[ScriptedForecast, ...]:
    table = read_table(folder / "forecasts.csv", ScriptedForecast, optional=True)
    table.refer("plant", system.named)
    table.refer("node", nodes)
    table.unique("lead", "node", "plant", "trading_date", "trading_period")
    for k, row in enumerate(table.records):
        if row.trading_date and (row.trading_period or 0) > periods_in(row.trading_date):
            raise table.error(k, f"trading_period: {row.trading_date} does not have so many")
    return tuple(row for row in table.records if row.plant not in system.absent)


def _with_real_trading(scenario: Scenario, sites: Mapping[str, str]) -> Scenario:
    """With the prices to compare it with, and notes on the offers that it replays."""
    notes, observed = [*scenario.notes, *replay_notes(scenario)], None
    if files := [scenario.folder / name for name in scenario.settings.report.prices]:
        observed = read_observed(files, scenario, sites, notes)
    return replace(scenario, observed=observed, notes=tuple(notes))


def _on_real_grid(path: Path, place: Place, settings: Settings, file: str) -> Scenario:
    """A real case brings its own system, so what would describe another is refused, not ignored."""
    for name in TABLES if not is_gdx(path) else ():
        if (table := table_path(path.parent, name)).exists():
            raise InputError(f"{shown(table)}: a scenario on a real grid has no such table")
    if refused := not_honoured(settings, "grid"):
        raise InputError(f"{place(refused[0])}: this does not apply on a real grid")
    scenario = grid_scenario(settings, path.parent, file)
    if not scenario.settings.rules.reserve:
        raise InputError(f"{place('rules.reserve')}: a real grid always clears reserve")
    _check_settings(place, scenario.settings, scenario.system, scenario.system.firms)
    return replace(scenario, system=with_contracts(scenario.system, settings))


def _check_named_files(folder: Path, settings: Settings) -> None:
    """A file that was not found is looked for in the folder, which must not be named if private."""
    for file in inputs(settings, folder) if origins_of(folder) else ():
        if file.is_relative_to(folder) and not file.exists():
            raise InputError(f"{file.relative_to(folder)}: there is no such file")


def _check_strategies(place: Place, settings: Settings) -> None:
    agents, known = settings.agents, {*installed(), *settings.strategies}
    chosen = [(place(f"agents.{key}"), getattr(agents, key)) for key in ("default", "cost")]
    for key in ("firms", "plants"):
        chosen += [(place(f"agents.{key}", k), name) for k, name in getattr(agents, key).items()]
    for where, name in chosen:
        if ":" not in name and name not in known:
            raise InputError(f"{where}: {unknown('strategy', name, known)}")


def _check_settings(
    place: Place, settings: Settings, system: System, owners: Iterable[str]
) -> None:
    """`owners` are the firms that the scenario has on any date."""
    merged = [firm for firms in settings.structure.merge.values() for firm in firms]
    firms = {*owners, *merged, *(firm for each in system.former.values() for firm in each)}
    references = (
        ("agents.firms", "firm", settings.agents.firms, firms),
        ("agents.plants", "plant", settings.agents.plants, system.named),
        ("report.nodes", "node", settings.report.nodes, system.network.priced_names),
    )
    for key, kind, names, known in references:
        for name in names:
            if name not in known:
                raise InputError(f"{place(key, name)}: {unknown(kind, name, sorted(known))}")
    capacity_gwh = system.lake_capacity_mwh.sum() / 1000
    if (settings.hydro.opening_gwh or 0) > capacity_gwh:
        raise InputError(f"{place('hydro.opening_gwh')}: the lakes hold only {capacity_gwh:g} GWh")


def _check_demand(place: Place, settings: Settings, system: System, given: list[str]) -> None:
    """The nodes that are `given` have a series, and need nothing to draw their demand from."""
    nodes = system.network.nodes
    demand = settings.demand
    drawn = any(node.load_share and node.name not in given for node in nodes)
    if demand.files or not (drawn or demand.mean_mw):
        return
    flat_mw = sum(node.flat_mw for node in nodes)
    if system.network.shares_load != (demand.mean_mw > flat_mw):
        raise InputError(
            f"{place('demand.mean_mw')}: give it, above the {flat_mw:g} MW of flat load, "
            "together with a load_share in nodes.csv"
        )
