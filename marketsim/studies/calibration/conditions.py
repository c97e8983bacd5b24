"""What a scenario's system faced in some real half hours: demand, plant, costs and outages."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from marketsim.formats.emi.measured import read_generation
from marketsim.formats.scenario.calibration_study import Contract, SpanSettings, Study, find_files
from marketsim.formats.scenario.system import Tables
from marketsim.formats.text.tables import read_table
from marketsim.market.scenario import Measured, Scenario
from marketsim.studies.game.game import HalfHour
from marketsim.system.assets import INTERMITTENT, System
from marketsim.system.calendar import PERIOD_HOURS, PERIOD_MINUTES, label
from marketsim.system.errors import InputError, unknown
from marketsim.system.values import Bools, Floats, Ints, Name, Record
from marketsim.world.series import Constant, Layered
from marketsim.world.world import World


class Station(Record):
    """A Gen_Code of the metering files, and a plant that stands for it. Either may repeat."""

    station: Name
    plant: Name | None = None


@dataclass(frozen=True)
class Conditions:
    demand_mw: Floats  # (half hour, node)
    available_mw: Floats  # (half hour, plant)
    must_run_mw: Floats  # (half hour, plant)
    rating: Floats  # (half hour, line)
    cost: Floats  # (half hour, plant), $/MWh without water
    hydro: Bools  # (plant,)

    def half_hour(self, k: int, water_value: float) -> HalfHour:
        cost = self.cost[k] + self.hydro * water_value
        return HalfHour(
            self.demand_mw[k], self.available_mw[k], self.must_run_mw[k], cost, self.rating[k]
        )


def read_conditions(
    path: Path,
    study: Study,
    span: SpanSettings,
    scenario: Scenario,
    generation: Sequence[Path],
    periods: Ints,
    notes: list[str],
) -> Conditions:
    """The conditions in some `periods`, from the span's history or else from its named files."""
    system = scenario.system
    where = f"{path}, span {span.name}"
    _check_names(path, study, scenario, notes)
    hydro = system.fleet.lake >= 0
    if not hydro.any():
        raise InputError(f"{where}, scenario: no plant has a lake, so water has no value to fit")
    world = scenario.world(study.seed)
    if span.history:
        _check_real_demand(f"{where}, history", world, periods)
        found = _as_in_a_run(study, world, periods)
    else:
        found = _from_files(path, where, study, scenario, world, generation, periods, notes)
    demand_mw, available_mw, must_run_mw, rating = found
    if study.fleet.pole_outage_mw is not None:
        _limit_links(system, study.fleet.pole_outage_mw, rating)
    for contract in study.fleet.contracts:
        _net_off(contract, system, demand_mw, available_mw, must_run_mw)
    cost = _costs(where, study, span, system, world.costs.at(periods * PERIOD_MINUTES))
    return Conditions(demand_mw, available_mw, must_run_mw, rating, cost, hydro)


def _steered(system: System) -> Bools:
    """The plant whose output the market chooses."""
    return np.array(
        [p.must_run_mw < p.capacity_mw and p.fuel not in INTERMITTENT for p in system.plants]
    )


def _as_in_a_run(
    study: Study, world: World, periods: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """Demand, available and must-run MW, and line ratings, less what is held for reserve."""
    first = int(periods.min())
    count = int(periods.max()) + 1 - first
    rows = periods - first
    real = world.half_hours(first, count)[0]
    steered = _steered(world.inputs.system)
    available_mw = real.available_mw[rows] * np.where(steered, 1 - study.fleet.reserve_share, 1)
    least_mw = np.array([world.costs.fleet(period).must_run_mw for period in periods.tolist()])
    must_run_mw = np.where(steered, np.minimum(least_mw, available_mw), available_mw)
    return real.demand_mw[rows], available_mw, must_run_mw, real.rating[rows]


def _check_real_demand(where: str, world: World, periods: Ints) -> None:
    """A run draws what its history lacks. Real prices are no test of drawn demand."""
    minutes = periods * PERIOD_MINUTES
    nodes = list(world.inputs.system.network.index)
    demand = Layered(Constant(np.zeros(len(nodes))), nodes, world.inputs.of("demand"))
    drawn = periods[np.isnan(demand.recorded(minutes)).all(axis=1)]
    if len(drawn):
        raise InputError(
            f"{where}: it has no demand for {label(int(drawn[0]))[0]}; add the metering, "
            "or skip the days that lack it"
        )


def _from_files(
    path: Path,
    where: str,
    study: Study,
    scenario: Scenario,
    world: World,
    generation: Sequence[Path],
    periods: Ints,
    notes: list[str],
) -> tuple[Floats, Floats, Floats, Floats]:
    """The same, where a span names its files of demand and of metered generation."""
    system = scenario.system
    fleet = system.fleet
    if scenario.demand is None:
        raise InputError(
            f"{where}, demand: name files of demand or of metered generation, or give history"
        )
    _check_covers(f"{where}, demand", scenario.demand, periods)
    minutes = periods * PERIOD_MINUTES
    plant_share, rating = np.hsplit(world.in_service.at(minutes), [len(fleet)])
    # Plant that the market does not steer runs at its meter, or else at its typical output.
    steered = _steered(system)
    typical = [p.usual_share for p in fleet.plants]
    held = np.where(steered, 1 - study.fleet.reserve_share, typical)
    available_mw = fleet.capacity_mw * held * plant_share * world.potential.built(minutes)
    metered = np.zeros(len(fleet), dtype=bool)
    if generation and study.fleet.stations:
        stations = find_files(path, "fleet.stations", study.fleet.stations)[0]
        output, metered = _by_plant(stations, generation, system, notes)
        peak_mw = np.clip(output.mw.max(axis=0), 0, fleet.capacity_mw)
        _check_covers(f"{where}, generation", output, periods)
        output_mw = np.maximum(output.mw[periods - output.first_period], 0)
        from_meters = np.where(steered, peak_mw * held * plant_share, output_mw)
        available_mw = np.where(metered, from_meters, available_mw)
        if absent := _names(system, metered & (peak_mw == 0)):
            notes.append(f"Left out, as their meters show no output: {absent}.")
    if unmetered := _names(system, ~steered & ~metered):
        notes.append(f"Run at the scenario's typical output, for want of a meter: {unmetered}.")
    must_run_mw = np.where(steered, np.minimum(fleet.must_run_mw, available_mw), available_mw)
    return world.demand.at(minutes), available_mw, must_run_mw, rating


def _names(system: System, chosen: Bools) -> str:
    return ", ".join(system.plants[p].name for p in np.flatnonzero(chosen))


def _check_names(path: Path, study: Study, scenario: Scenario, notes: list[str]) -> None:
    system = scenario.system
    systems = [system, *(era.system for era in scenario.eras)]
    owners = {plant.firm for each in systems for plant in each.plants}
    of_other_dates = Tables.read(scenario.folder).owners(scenario.settings) - owners
    for firm in sorted(of_other_dates.intersection(study.firms or ())):
        notes.append(f"{firm} owns no plant on these dates.")
    contracts, plants = study.fleet.contracts, system.fleet.names
    references: list[tuple[str, str, Iterable[str], Iterable[str]]] = [
        ("firms", "firm", study.firms or (), sorted(owners | of_other_dates)),
        ("fleet.thermal", "plant", study.fleet.thermal, plants),
        ("fleet.contracts", "plant", [contract.plant for contract in contracts], plants),
        (
            "fleet.contracts",
            "node",
            [contract.node for contract in contracts],
            system.network.index,
        ),
    ]
    for key, kind, names, known in references:
        for name in names:
            if name not in known:
                raise InputError(f"{path}, {key}: {unknown(kind, name, known)}")


def _check_covers(where: str, measured: Measured, periods: Ints) -> None:
    first, end = measured.first_period, measured.end_period
    for period in periods[(periods < first) | (periods >= end)][:1].tolist():
        covered = f"{label(first)[0]} to {label(end - 1)[0]}"
        raise InputError(f"{where}: the files cover {covered}, but not {label(period)[0]}")


def _by_plant(
    path: Path, generation: Sequence[Path], system: System, notes: list[str]
) -> tuple[Measured, Bools]:
    """Metered MW by plant, and which plant has a meter. Plants share a station by capacity."""
    table, fleet = read_table(path, Station), system.fleet
    table.refer("plant", system.named)
    table.unique("station", "plant")
    stations = read_generation(generation, notes, by="gen_code")
    index = {name: k for k, name in enumerate(stations.names)}
    for name in sorted(index.keys() - {row.station.lower() for row in table.records}):
        raise InputError(f"{path}: add the metered station {name!r}, with a plant or a blank")
    share = np.zeros((len(index), len(fleet)))
    for row in table.records:
        if row.plant and row.plant not in system.absent and row.station.lower() in index:
            plant = fleet.names.index(row.plant)
            share[index[row.station.lower()], plant] = max(fleet.capacity_mw[plant], 1e-9)
    total = share.sum(axis=1, keepdims=True)
    if ignored := [name for name, k in index.items() if not total[k, 0]]:
        gwh = stations.mw[:, total[:, 0] == 0].sum() * PERIOD_HOURS / 1000
        notes.append(f"No plant stands for {', '.join(ignored)}, which made {gwh:,.1f} GWh.")
    mw = stations.mw @ (share / np.where(total > 0, total, 1))
    metered = np.isin(fleet.names, [row.plant or "" for row in table.records])
    return Measured(stations.first_period, mw, tuple(fleet.names)), metered


def _limit_links(system: System, most_mw: float, rating: Floats) -> None:
    """With a pole out, it is the need for reserve that limits a link, and the game clears none."""
    for k, line in enumerate(system.network.lines):
        if line.poles > 1 and line.capacity_mw > most_mw:
            pole_is_out = rating[:, k] <= 1 - 1 / line.poles + 1e-9
            rating[pole_is_out, k] = np.minimum(rating[pole_is_out, k], most_mw / line.capacity_mw)


def _net_off(
    contract: Contract, system: System, demand_mw: Floats, available_mw: Floats, must_run_mw: Floats
) -> None:
    node, plant = system.network.index[contract.node], system.fleet.names.index(contract.plant)
    mw = np.clip(np.minimum(demand_mw[:, node], available_mw[:, plant]), 0, contract.mw)
    demand_mw[:, node] -= mw
    available_mw[:, plant] -= mw
    must_run_mw[:, plant] = np.maximum(must_run_mw[:, plant] - mw, 0)


def _costs(where: str, study: Study, span: SpanSettings, system: System, cost: Floats) -> Floats:
    """The world's costs, but for the thermal plant that the study prices itself."""
    prices, used = span.fuel_price_per_gj, set[str]()
    for p, plant in enumerate(system.plants):
        if thermal := study.fleet.thermal.get(plant.name):
            if plant.fuel not in prices:
                raise InputError(f"{where}, fuel_price_per_gj: {plant.name} needs {plant.fuel}")
            cost[:, p] = thermal.gj_per_mwh * prices[plant.fuel] + thermal.other_cost
            used.add(plant.fuel)
    for fuel in sorted(prices.keys() - used):
        raise InputError(f"{where}, fuel_price_per_gj: no plant in fleet.thermal burns {fuel!r}")
    return cost
