"""A scenario as one command uses it: the facts on which it depends whether a setting can act."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

from marketsim.market.hooks import layers
from marketsim.market.rules import Rules
from marketsim.market.scenario import Scenario
from marketsim.market.settings import Settings
from marketsim.market.strategies import OWN_STRATEGIES, built_on, strategy_of
from marketsim.system.assets import FuelUse, Plant, System
from marketsim.system.calendar import DAY_MINUTES, PERIOD_MINUTES
from marketsim.world.series import Quantity

# `run` stands for whatever uses the market's clock: `compare` and the environments too.
Command = Literal["run", "benchmark", "water-values", "learn", "calibrate"]
ANY_OTHER = "?"  # in place of the name of a strategy, for an agent that was passed from Python
PLANNED_MINUTES = 400 * DAY_MINUTES  # water values look a year ahead, and a little more


class Files(Protocol):
    """What only the scenario's files can tell."""

    def demand_kinds(self) -> set[str]:
        """Among `demand.files`: `Grid_export`, `Generation_MD`, `report` or `table`."""

    def has_revisions(self, file: str) -> bool:
        """Whether a file of offers is one of the market's own."""

    def standing(self) -> set[str]:
        """The plant that has capacity at some time in the run, but for `[structure]`."""

    def has_table(self, name: str) -> bool:
        """Whether the scenario has this table."""


class Decision(NamedTuple):
    """The setting that gives a plant its strategy."""

    plant: Plant
    key: tuple[str, ...]  # empty if none does
    strategy: str


@dataclass(frozen=True)
class Call:
    """What a command adds to its scenario."""

    command: Command = "run"
    agents: Mapping[str, object] = field(default_factory=dict)  # by firm or plant, from Python
    rivers: bool = False  # whether the clock follows the river chains
    learner: bool = False  # whether an environment's learner observes the market, and acts in it
    at_cost: bool = False  # whether `agents.cost` is also run, as an experiment's reference
    at_load: bool = False  # whether `learn` is given a load
    water_given: bool = False  # and a water value
    islands_only: bool = False  # whether `water-values` makes each island one node
    fixed: tuple[str, ...] = ()  # keys to which the command gives a value of its own


@dataclass(frozen=True)
class Use:
    scenario: Scenario
    call: Call
    files: Files

    @property
    def settings(self) -> Settings:
        return self.scenario.settings

    @property
    def system(self) -> System:
        return self.scenario.system

    @property
    def every_rules(self) -> list[Rules]:
        """Those of the first day, and of each later era."""
        return [self.settings.rules, *(era.rules for era in self.scenario.eras)]

    @property
    def has_clock(self) -> bool:
        return self.call.command == "run"

    @property
    def plans_ahead(self) -> bool:
        """Whether it trains water values, which draw their own demand, weather and inflows."""
        return self.call.command in ("benchmark", "water-values") and bool(self.system.lakes)

    @property
    def span(self) -> tuple[int, int]:
        """The minutes that it can see: the run, its lead-in, and what schedules or plans cover."""
        start, end = self.scenario.span
        if self.has_clock:
            horizon = self.settings.rules.horizon * PERIOD_MINUTES
            return start - horizon - self.settings.run.warm_up_days * DAY_MINUTES, end + horizon
        return start, end + PLANNED_MINUTES * self.plans_ahead

    def is_recorded(self, quantity: Quantity, name: str) -> bool:
        """Whether files, a series or history give this value for the whole of the run."""
        shares = [
            record.covered(*self.scenario.span)[record.names.index(name)]
            for record in self.scenario.inputs.records
            if record.quantity == quantity and name in record.names
        ]
        return bool(sum(shares) >= 1 - 1e-9)

    @cached_property
    def plants(self) -> dict[str, Plant]:
        """Those that have capacity."""
        return {plant.name: plant for plant in self.system.plants if plant.capacity_mw}

    @cached_property
    def burners(self) -> list[FuelUse]:
        """The plant whose cost is worked out from its heat rate."""
        uses = [use for use in self.system.fuel_uses if use.plant in self.plants]
        return [use for use in uses if not self.is_recorded("cost", use.plant)]

    @cached_property
    def draws_demand(self) -> bool:
        """Whether any node's demand is generated."""
        loaded = [node for node in self.system.network.nodes if node.load_share or node.flat_mw]
        return self.plans_ahead or not all(self.is_recorded("demand", n.name) for n in loaded)

    @cached_property
    def demand_kinds(self) -> set[str]:
        """The kinds of published file that give its demand, by name or as history."""
        sources = {each.source for each in self.scenario.records if each.quantity == "demand"}
        return self.files.demand_kinds() | (sources & {"Grid_export", "Generation_MD"})

    @property
    def shares_demand(self) -> bool:
        """Whether a national total is shared among the nodes."""
        return bool(self.demand_kinds & {"Generation_MD", "report"})

    @cached_property
    def decisions(self) -> list[Decision]:
        """For each plant that has capacity, under each of its owners."""
        systems = [self.system, *(era.system for era in self.scenario.eras)]
        plants = [plant for system in systems for plant in system.plants if plant.capacity_mw]
        return [self._decision(plant) for plant in plants]

    def _decision(self, plant: Plant) -> Decision:
        agents, strategy = self.settings.agents, strategy_of(self.scenario, plant)
        is_apart = plant.fuel in OWN_STRATEGIES
        if self.settings.rules.offers_at_cost:
            return Decision(plant, () if is_apart else ("cost",), strategy)
        for name in [plant.traded_as] if is_apart else [plant.traded_as, plant.firm]:
            if name in self.call.agents:
                agent = self.call.agents[name]
                return Decision(plant, (), agent if isinstance(agent, str) else ANY_OTHER)
        if plant.traded_as in agents.plants:
            return Decision(plant, ("plants", plant.traded_as), strategy)
        if is_apart:
            return Decision(plant, (), strategy)
        for firm in (plant.firm, *self.system.former.get(plant.firm, ())):
            if firm in agents.firms:
                return Decision(plant, ("firms", firm), strategy)
        return Decision(plant, ("default",), strategy)

    @property
    def values_at_cost(self) -> bool:
        """Whether `agents.cost` says what the water that a run leaves in the lakes is worth."""
        by_table = self.settings.hydro.terminal_values
        return self.has_clock and bool(self.system.lakes) and not by_table

    @cached_property
    def offering(self) -> dict[str, list[Plant]]:
        """By the name of each strategy that makes offers, or is a base of one: its plant."""
        direct: dict[str, list[Plant]] = {}
        for decision in self.decisions if self.has_clock else ():
            direct.setdefault(decision.strategy, []).append(decision.plant)
        everything = list(self.plants.values())
        if self.call.command == "learn":
            direct["roth-erev"] = everything
        if self.call.at_cost:
            direct[self.settings.agents.cost] = everything
        # An agent from Python may have been given any of the scenario's strategies as its base.
        if any(len(list(layers(agent))) > 1 for agent in self.call.agents.values()):
            direct |= dict.fromkeys(self.settings.strategies, everything)
        found: dict[str, list[Plant]] = {}
        for top, plants in direct.items():
            for name in [top] if top == ANY_OTHER else built_on(self.scenario, top):
                found.setdefault(name, []).extend(plants)
        return found

    @cached_property
    def in_use(self) -> dict[str, list[Plant]]:
        """The same, with the strategies that only value water."""
        valuers = built_on(self.scenario, self.settings.agents.cost) if self.values_at_cost else []
        return self.offering | {name: list(self.plants.values()) for name in valuers}

    def kind_of(self, strategy: str) -> str:
        """The built-in strategy, or the class, that a name stands for."""
        return str(self.settings.strategies.get(strategy, {}).get("use", strategy))

    def has_only(self, *kinds: str) -> bool:
        """Whether all the traders are of these built-in kinds."""
        return not self.call.learner and all(self.kind_of(name) in kinds for name in self.offering)
