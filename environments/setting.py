"""Reads an environment's arguments, and holds what stays the same from episode to episode."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from datetime import date
from difflib import get_close_matches
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from marketsim.api.idle import idle_notes
from marketsim.api.runs import check_coverage, load_for
from marketsim.clearing.auction import Engine
from marketsim.environments.actions import actions_for
from marketsim.environments.blocs import Bloc, blocs_of
from marketsim.environments.observations import Observer
from marketsim.environments.seat import Seat
from marketsim.environments.task import ACTIONS, Kind, Task
from marketsim.formats.scenario.folder import Source
from marketsim.formats.scenario.settings import flattened
from marketsim.market.agent import Agent
from marketsim.market.idle.options import Why, given_to, option_notes
from marketsim.market.idle.use import Call
from marketsim.market.market import Market, engine_for
from marketsim.market.modes import AUCTION_RULES, not_honoured
from marketsim.market.scenario import Scenario
from marketsim.market.stores.worth import WaterWorth
from marketsim.market.strategies import build
from marketsim.market.trading import trade
from marketsim.system.assets import System
from marketsim.system.calendar import DAY_MINUTES, local
from marketsim.system.errors import InputError, unknown
from marketsim.system.values import Floats, Ints
from marketsim.world.costs import Costs

DAYS = {"auction": 28, "predispatch": 7, "reservoir": 182}
# What a step earned. All are in $, but for the energy.
PARTS = (
    "profit",
    "revenue",
    "constrained_on",
    "reserve_revenue",
    "reserve_charge",
    "cost",
    "contracts",
    "energy_mwh",
    "water",
)
WATER = PARTS.index("water")
Money = TypeVar("Money", float, Floats)


class Setting:
    """docs/environments.md describes the arguments."""

    def __init__(
        self,
        kind: Kind,
        firms: Sequence[str] | int,
        /,
        *,
        scenario: Source = "nz19-2024",
        rivals: str | Mapping[str, Agent | str] | None = None,
        settings: Mapping[str, Any] | None = None,
        start: date | str | None = None,
        days: int | None = None,
        action: str | None = None,
        base: str | None = None,
        max_markup: float = 200,
        max_price: float = 1000,
        rows: int | None = None,
        step_days: int | None = None,
        value_water: bool | None = None,
        **others: object,
    ) -> None:
        """`firms` may be a count, of the largest."""
        options = given_to(Setting.__init__, locals())
        for name in others:
            known = [*self.__init__.__kwdefaults__, "firm", "firms", "render_mode"]  # type: ignore[misc]
            raise InputError(unknown("argument", name, [k for k in known if k != name]))
        if kind not in DAYS:
            raise InputError(unknown("kind of environment", kind, DAYS))
        for name, value, home in (
            ("rows", rows, "predispatch"),
            ("step_days", step_days, "reservoir"),
        ):
            if value is not None and kind != home:
                raise InputError(f"{name}: only the {home} environment takes it")
        self.settings = _settings(kind, settings or {})
        self._source = scenario
        loaded = load_for(scenario, self.settings, start, days, None)
        if "days" not in loaded.settings.run.model_fields_set:
            loaded = self._on_dates(loaded, {"days": DAYS[kind]})
        check_coverage(loaded)
        self.scenario, system, rules = loaded, loaded.system, loaded.settings.rules
        if rules.offers_at_cost:
            raise InputError("rules.offers_at_cost: it leaves a learner nothing to decide")
        self.value_water = kind == "reservoir" if value_water is None else value_water
        self.firms = _firms(loaded, kind, firms)
        _check_owners(loaded, self.firms)
        self.rivals = _rivals(loaded, self.firms, rivals)
        flat_mw = sum(node.flat_mw for node in system.network.nodes)
        usual_mw = loaded.settings.demand.mean_mw or flat_mw or system.fleet.capacity_mw.sum() / 2
        self.tasks = [
            Task.checked(
                kind=kind,
                firm=firm,
                action=action or ACTIONS[kind][0],
                base=base or ("marginal-cost" if kind == "reservoir" else "water-value"),
                max_markup=max_markup,
                max_price=max_price,
                rows=(2 if kind == "predispatch" else 1) if rows is None else rows,
                step_days=7 if step_days is None else step_days,
                bands=rules.bands,
                sloped=rules.offer_format != "step",
                usual_demand_mw=usual_mw,
            )
            for firm in self.firms
        ]
        self.actions = [actions_for(task, system) for task in self.tasks]
        self.observers = [Observer(task, system) for task in self.tasks]
        self.plants = [system.owned_by(firm) for firm in self.firms]
        self.owned = [
            np.flatnonzero([p.firm == firm for p in system.plants]) for firm in self.firms
        ]
        self.worth = WaterWorth(loaded)
        self.water_share = _lake_mwh(system, self.plants) / self.worth.national_mwh
        self._engine: Engine | None = None
        market = self.market(loaded, {})  # so that a mistake in a strategy is heard of now
        call = self._call(market, settings or {})
        notes = idle_notes(scenario, loaded, call, settings, start, days)
        for note in notes + option_notes("environment", options, self._facts()):
            warnings.warn(note, stacklevel=3)

    def _call(self, market: Market, given: Mapping[str, Any]) -> Call:
        asked = flattened(given)
        return Call(
            agents=self.rivals | {task.firm: task.base for task in self.tasks},
            rivers=market.stores.follows_rivers,
            learner=True,
            fixed=tuple(key for key in flattened(self.settings) if key not in asked),
        )

    def _facts(self) -> dict[Why, bool]:
        """On which it depends whether the arguments can act."""
        system, markups = self.scenario.system, self.tasks[0].action == "markups"
        return {
            Why.NO_RIVALS: len(self.firms) == len(system.firms),
            Why.NO_LAKES: not system.lakes,
            Why.MARKUPS: markups,
            Why.NOT_MARKUPS: not markups,
        }

    def water_worth(self, stored_mwh: Floats) -> Floats:
        """$, by firm. Each lake is valued as national storage would be, if it were as full."""
        return np.asarray(self.worth.national_dollars(stored_mwh) @ self.water_share.T)

    def reward(self, parts: Mapping[str, Money]) -> Money:
        return parts["profit"] + self.value_water * parts["water"]

    def restart(self, options: Mapping[str, Any] | None) -> None:
        """`start` and `days` among `reset`'s options hold for this episode and later ones."""
        for key in options or ():  # others pass, as checkers and wrappers send their own
            near = get_close_matches(str(key), ("start", "days"), cutoff=0.75)
            if near and key not in near:
                raise InputError(f"options: {unknown('key', key, near)}")
        if changes := {k: v for k, v in (options or {}).items() if k in ("start", "days")}:
            if self.scenario.grid:
                raise InputError("a real case's dates are set when the environment is made")
            changed = self._on_dates(self.scenario, changes)
            check_coverage(changed)
            if changed.is_for_its_dates:
                self._check_same_plant(changed)
                _check_owners(changed, self.firms)
                self._engine = None
            vars(self).pop("blocs", None)  # costs may change on these dates
            self.scenario = changed

    def _on_dates(self, scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
        """With another `start` or `days`."""
        if not scenario.is_for_its_dates:
            return scenario.with_run(**changes)
        run = dict(scenario.settings.run) | dict(changes)
        return load_for(self._source, self.settings, run["start"], run["days"], None)

    def _check_same_plant(self, other: Scenario) -> None:
        """Actions and observations are laid out by plant, so cannot follow a change of fleet."""
        ours, theirs = (
            [(plant.name, plant.firm, plant.capacity_mw) for plant in each.system.plants]
            for each in (self.scenario, other)
        )
        if ours != theirs:
            raise InputError(
                f"options: the plant or its owners are different from {other.settings.run.start}; "
                "make another environment with those dates"
            )

    def cold_engine(self) -> Engine:
        """One that remembers no earlier episode. Only the compiled one is slow to make afresh."""
        engine: Any = self._engine
        if engine is None or engine.name != "compiled" or engine.handed_over:
            self._engine = engine_for(self.scenario, None, clearings=10**9)
        else:
            engine.forget()
        return cast(Engine, self._engine)

    @cached_property
    def blocs(self) -> list[Bloc] | None:
        """The strategies as a `Batch` takes them, or None if episodes need the clock."""
        scenario = self.scenario
        if (
            not_honoured(scenario.settings, "batch")
            or self.tasks[0].kind == "predispatch"
            or scenario.scripted
            or scenario.system.fleet.batteries.any()
            or scenario.system.fleet.loads.any()
            or any(scenario.system.fleet.start_cost[own].any() for own in self.plants)
            or scenario.eras
            or _costs_change(scenario)
            or self.cold_engine().name != "compiled"
        ):
            return None
        market = self.market(scenario, {})
        trade(market)
        return None if market.stores.follows_rivers else blocs_of(market)

    def market(self, scenario: Scenario, stand_ins: Mapping[str, str]) -> Market:
        """A new market, with a `Seat` for each learner."""
        agents: dict[str, Agent | str] = copy.deepcopy(self.rivals)
        for task, actions in zip(self.tasks, self.actions, strict=True):
            stand_in = build(scenario, stand_ins[task.firm]) if task.firm in stand_ins else None
            agents[task.firm] = Seat(actions, build(scenario, task.base), stand_in)
        return Market(scenario, agents)


def _costs_change(scenario: Scenario) -> bool:
    """Within an episode or its lead-in."""
    costs = Costs(scenario.inputs)
    start, end = scenario.span
    return (
        min(costs.next_foreseen(start - DAY_MINUTES), costs.next_news(start - DAY_MINUTES)) <= end
    )


def _settings(kind: Kind, given: Mapping[str, Any]) -> dict[str, Any]:
    if kind == "predispatch":
        return dict(given)
    settings: dict[str, Any] = {f"rules.{k}": v for k, v in AUCTION_RULES.items()} | dict(given)
    if isinstance(settings.get("rules"), Mapping):  # as a whole table, it would replace them
        settings |= {f"rules.{k}": v for k, v in settings.pop("rules").items()}
    return settings


def _lake_mwh(system: System, plants: list[Ints]) -> Floats:
    """(firm, lake): each firm's part of each lake's capacity."""
    shares = np.array([system.fleet.lake_share[own] @ system.on_lake[own] for own in plants])
    return np.asarray(shares * system.lake_capacity_mwh)


def _firms(scenario: Scenario, kind: Kind, given: Sequence[str] | int) -> list[str]:
    system = scenario.system
    known, storage = (
        system.firms,
        system.fleet.lake_share * (system.on_lake @ system.lake_capacity_mwh),
    )
    if kind == "reservoir" and not system.lakes:
        raise InputError(f"{scenario.settings.name}: it has no lakes, so no reservoir to run")
    if isinstance(given, int):
        if kind == "reservoir":
            held = {firm: storage[system.owned_by(firm)].sum() for firm in known}
            known = sorted(filter(held.get, known), key=lambda firm: -held[firm])
        return known[:given]
    if isinstance(given, str) or not len(given) or len(set(given)) < len(given):
        raise InputError(f"firms: expected a list of different names (found {given!r})")
    for firm in given:
        if firm not in known:
            raise InputError(unknown("firm", str(firm), known))
    return list(map(str, given))


def _check_owners(scenario: Scenario, learners: list[str]) -> None:
    """A learner's actions are laid out by its plant, which it must keep for the whole episode."""
    for era in scenario.eras:
        for before, after in zip(scenario.system.plants, era.system.plants, strict=True):
            if before.firm != after.firm and {before.firm, after.firm} & set(learners):
                raise InputError(
                    f"{before.name} passes from {before.firm} to {after.firm} on "
                    f"{local(era.minute).date()}; choose dates on one side of that"
                )


def _rivals(
    scenario: Scenario, learners: list[str], given: str | Mapping[str, Agent | str] | None
) -> dict[str, Agent | str]:
    system = scenario.system
    if isinstance(given, str):
        return {firm: given for firm in system.firms if firm not in learners}
    if not isinstance(given, Mapping | None):
        raise InputError("rivals: expected a strategy's name, or a dictionary by firm or plant")
    for plant in system.plants:
        if plant.firm in learners and (taken := {plant.firm, plant.name} & set(given or ())):
            raise InputError(f"rivals: {min(taken)} is the learner's")
    return dict(given or {})
