"""Reads the tables that say what exists: nodes, lines, plant, lakes and bids."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from marketsim.formats.scenario.changes import at_their_largest, changed_by_date, without_absent
from marketsim.formats.scenario.fuels import PlantRow, fuel_uses, with_fuel_costs
from marketsim.formats.scenario.structure import (
    changed,
    restructured,
    with_chargers,
    with_contracts,
)
from marketsim.formats.text.limits import (
    MOST_LAKES,
    MOST_LINES,
    MOST_NODES,
    MOST_PLANTS,
    check_count,
)
from marketsim.formats.text.tables import Table, read_table
from marketsim.market.settings import Settings, Structure
from marketsim.system.assets import BATTERY, Bid, Lake, System
from marketsim.system.errors import InputError
from marketsim.system.network import Line, Network, Node


@dataclass(frozen=True)
class Tables:
    """The rows that say what exists, with `[structure]` and `[changes]` yet to be applied."""

    nodes: Table[Node]
    plants: Table[PlantRow]
    lines: Table[Line]
    lakes: Table[Lake]
    bids: Table[Bid]

    @staticmethod
    def read(folder: Path) -> "Tables":
        nodes = read_table(folder / "nodes.csv", Node, most=MOST_NODES)
        plants = read_table(folder / "plants.csv", PlantRow, most=MOST_PLANTS)
        lines = read_table(folder / "lines.csv", Line, optional=True, most=MOST_LINES)
        lakes = read_table(folder / "lakes.csv", Lake, optional=True, most=MOST_LAKES)
        bids = read_table(folder / "bids.csv", Bid, optional=True, most=MOST_PLANTS)
        for table in (nodes, plants, lines, lakes, bids):
            table.unique("name")
        for table in (nodes, plants):
            if not table.records:
                raise InputError(f"{table.path}: has a header but no rows")
        plants.unify("firm")
        lakes.unify("region")
        return Tables(nodes, plants, lines, lakes, bids)

    def system_on(self, day: date, settings: Settings) -> System:
        """With all of the plant that the tables name, at that day's capacity."""
        structure = settings.structure
        nodes = changed_by_date(self.nodes, Node, "nodes", settings, day)
        plants = changed_by_date(self.plants, PlantRow, "plants", settings, day)
        lines = changed_by_date(self.lines, Line, "lines", settings, day)
        plants = changed(plants, PlantRow, "structure.plants", structure.plants)
        lines = changed(lines, Line, "structure.lines", structure.lines)
        check_count("structure.plants", len(plants.records), MOST_PLANTS, "plants")
        check_count("structure.lines", len(lines.records), MOST_LINES, "lines")
        for end in ("from_node", "to_node"):
            lines.refer(end, [node.name for node in nodes.records], "node")
        _check_reactances(lines)
        priced = [node.name for node in nodes.records if not node.junction]
        plants.refer("node", priced)
        self.bids.refer("node", priced)
        plants.refer("lake", [lake.name for lake in self.lakes.records])
        fixed = [name for name, values in structure.plants.items() if "fuel_price" in values]
        uses = fuel_uses(plants, settings.fuels, fixed)
        system = System(
            Network(nodes.records, lines.records),
            with_fuel_costs(plants, settings.fuels, uses),
            self.lakes.records,
            self.bids.records,
            fuel_uses=uses,
        )
        return restructured(system, structure)

    def check_weather(self, system: System, given: Collection[str]) -> None:
        """Wind and solar plant needs a capacity factor, unless its potential is `given`."""
        rows = [row.name for row in self.plants.records]
        for plant in system.plants:
            if plant.intermittent and plant.capacity_factor is None and plant.name not in given:
                cause = f"capacity_factor: {plant.fuel} plant needs one, or a series of potential"
                if plant.name in rows:
                    raise self.plants.error(rows.index(plant.name), cause)
                raise InputError(f"structure.plants.{plant.name}.{cause}")

    def owners(self, settings: Settings) -> set[str]:
        """If plant changes hands, the firms that own any on any date."""
        if not settings.changes:
            return set()
        changes = [each for change in settings.changes.values() for each in change.plants.values()]
        return {row.firm for row in self.plants.records} | {c.firm for c in changes if c.firm}

    def systems(self, settings: Settings) -> list[System]:
        """One for each of the settings' `dates`."""
        if settings.changes:  # so that a mistake is heard of, whatever the dates of the run
            self.system_on(date.max, settings.model_copy(update={"structure": Structure()}))
        return [self.system_on(day, settings) for day in settings.dates]


def read_system(folder: Path, settings: Settings, clock: bool = True) -> System:
    return of_the_run(Tables.read(folder).systems(settings), settings, clock)


def of_the_run(systems: list[System], settings: Settings, clock: bool) -> System:
    """One system that holds all that stands at any time in the run, under its first owners."""
    system = without_absent(at_their_largest(systems), settings)
    if clock:
        return with_contracts(with_chargers(system, settings.rules.bands), settings)
    loads = [plant.name for plant in system.plants if plant.is_load]
    plants = tuple(plant for plant in system.plants if not plant.is_load)
    system = replace(system, plants=plants, absent=(*system.absent, *loads))
    idle = [plant.name for plant in system.plants if plant.fuel == BATTERY]
    return replace(restructured(system, Structure(retire=tuple(idle))), former=system.former)


def _check_reactances(lines: Table[Line]) -> None:
    """The default of 1 means nothing beside others in some unit, and would bend the flows."""
    ac = {k: line for k, line in enumerate(lines.records) if line.kind == "AC"}
    if any(line.reactance != 1 for line in ac.values()):
        for k in (k for k, line in ac.items() if "reactance" not in line.model_fields_set):
            raise lines.error(k, "reactance: a value is required, as other AC lines have one")
