"""Starts and stops slow thermal plant on predispatch prices, and rations scarce gas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import ConfigDict, Field, validate_call

from marketsim.agents.lake_value import LakeValue
from marketsim.agents.on_and_off import Status, Unit, best_plan
from marketsim.agents.price_outlook import PriceOutlook
from marketsim.agents.reviews import Reviewing, fit_bands, moved_on, spread_out
from marketsim.agents.thermal_fuel import CoalLimit, coal_cost, gas_share
from marketsim.market.agent import Agent, View, whole
from marketsim.market.hooks import as_default, introduce
from marketsim.system.assets import Fleet, Plant, System
from marketsim.system.calendar import PERIOD_HOURS, PERIOD_MINUTES, PERIODS_A_DAY
from marketsim.system.errors import InputError, unknown
from marketsim.system.offers import Stacks, fill
from marketsim.system.values import Bools, Floats, Ints, Name

Multiple = Annotated[float, Field(ge=0, le=100)]

FUELS = ("gas", "coal")
BEYOND_PERIODS = 3 * PERIODS_A_DAY  # how far it plans past the open periods
# Of its quoted cost, for output on gas that others must give up.
SCARCE_GAS_MULTIPLE = 5.0


class Tranches(NamedTuple):
    """The minimum, three tranches that there is fuel for, and the rest."""

    mw: Floats
    price: Floats
    cost: Floats  # $/MWh, as the owner counts it


class Costing(NamedTuple):
    """Thermal plant's tranches and its offers when on, which last as long as what they rest on."""

    terms: Fleet
    fuel_costs: Mapping[str, float]
    offers: Stacks
    planned: Tranches  # for slow units, as (unit, tranche, period), to the end of the plan

    def holds(self, view: View) -> bool:
        same_periods = len(self.offers.mw) == len(view.periods)
        return same_periods and self.terms is view.terms and self.fuel_costs == view.fuel_costs


@dataclass
class Commitment:
    """A firm's thermal plant, and how its slow units stand."""

    thermal: Ints  # among the firm's plant
    slow: Ints  # among the thermal plant
    outlook: PriceOutlook
    first: int  # the period at which the next two begin
    status: list[Status]
    plan: Bools  # (period, slow unit): whether it is on
    offered: int  # how many of those periods were open. The last stood for any after it
    costing: Costing | None = None


class SelfCommitment(Reviewing[Commitment]):
    """The market knows nothing of starts or minimum output, so each owner commits its own plant.

    After each long schedule it finds each slow unit's most profitable times on and off, allowing
    for its start cost, notice and least times. A unit that is on offers its minimum at $0, and the
    rest at cost. One that is off offers nothing, so it cannot help if the forecast was wrong.

    - `price_impact` is the share by which it expects 100 MW more of its output to lower the price.
    - `cost_multiples` scales the quoted cost of a plant, or else of a fuel: down if the fuel is
      paid for whether or not it is burnt, and up if running hours are limited.
    - `coal_limit` is as in `coal_cost`.
    - `ample_gas_cost` and `gas_scarcity` are as in `gas_share`. The output for which there is no
      gas is offered at five times its quoted cost.
    - `spread` is how much dearer the last of a plant's three tranches is than the first, as a share
      of its cost. Fuel beyond what it has ordered for the day is dearer.
    - `peaker_multiple` of its cost is what quick gas plant asks, to pay for its short runs.

    All other plant is offered by `base`.
    """

    @validate_call(config=ConfigDict(allow_inf_nan=False))
    def __init__(
        self,
        *,
        base: Any = None,
        price_impact: Annotated[float, Field(ge=0, le=1)] = 0.05,
        cost_multiples: dict[Name, Multiple] | None = None,
        coal_limit: CoalLimit = None,
        ample_gas_cost: Annotated[float, Field(gt=0, le=1e5)] = 50,
        gas_scarcity: Annotated[float, Field(ge=0, le=10)] = 0,
        spread: Annotated[float, Field(ge=0, le=10)] = 0,
        peaker_multiple: Multiple = 1,
    ) -> None:
        super().__init__()
        self._usual = LakeValue()  # outside a scenario
        self.base: Agent = base or self._usual
        self.impact = price_impact / 100  # for each MW
        self.cost_multiples = cost_multiples or {}
        self.coal_limit = coal_limit
        self.ample_gas_cost = ample_gas_cost
        self.gas_scarcity = gas_scarcity
        self.spread = spread
        self.peaker_multiple = peaker_multiple

    @property
    def default_base(self) -> str | None:
        return "lake-value" if self.base is self._usual else None

    def validate_system(self, system: System) -> None:
        known = [*system.named, *FUELS]
        for name in self.cost_multiples:
            if name not in known:
                raise InputError(f"cost_multiples: {unknown('plant or fuel', name, known)}")
        for plant in system.plants:
            if plant.name in self.cost_multiples and not self._offers(plant):
                raise InputError(f"cost_multiples: {plant.name} is not slow, nor on gas or coal")
        introduce(self.base, system)

    def as_default(self, system: System, firm: str) -> Agent:
        """A firm with no thermal plant has nothing to commit."""
        if any(self._offers(system.plants[p]) for p in system.owned_by(firm)):
            return self
        return as_default(self.base, system, firm)

    def begin(self, view: View) -> Commitment:
        """Until it has seen a price, it runs all that it has."""
        plants = view.plants.plants
        thermal = np.flatnonzero([self._offers(plant) for plant in plants])
        if view.costs is not None:  # a real case has offers, but nothing on starts or fuel
            thermal = thermal[:0]
        slow = np.flatnonzero([plants[p].is_slow for p in thermal])
        return Commitment(
            thermal=thermal,
            slow=slow,
            outlook=PriceOutlook(thermal[slow], self.impact),
            first=int(view.periods[0]),
            status=[Status(is_on=True, periods=math.inf)] * len(slow),
            plan=np.ones((len(view.periods) + BEYOND_PERIODS, len(slow)), dtype=bool),
            offered=len(view.periods),
        )

    def _offers(self, plant: Plant) -> bool:
        """Whether this strategy has anything to say about a plant."""
        return plant.is_slow or plant.fuel in FUELS

    def review(self, view: View, memory: Commitment, has_news: bool) -> Stacks:
        count = len(view.periods)
        offers = spread_out(whole(self.base.offer(view), "self-commitment"), view)
        if not len(memory.thermal):
            return offers
        if memory.costing is None or not memory.costing.holds(view):
            memory.costing = self._costing(view, memory)
        offers[:, memory.thermal] = memory.costing.offers.widened(offers.mw.shape[-1])
        if len(memory.slow):
            self._commit(view, memory, memory.costing.planned, has_news)
            offers.mw[:, memory.thermal[memory.slow]] *= memory.plan[:count, :, None]
        return offers

    def _costing(self, view: View, memory: Commitment) -> Costing:
        tranches = self._tranches(view, memory.thermal)
        capacity_mw = view.plants.capacity_mw[memory.thermal]
        offers = fit_bands(tranches.mw, tranches.price, capacity_mw, view.rules)
        rows = _planned_rows(view)
        planned = [each[:, memory.slow][rows].transpose(1, 2, 0).copy() for each in tranches]
        return Costing(view.terms, view.fuel_costs, offers, Tranches(*planned))

    def _tranches(self, view: View, thermal: Ints) -> Tranches:
        """As (open period, plant, tranche). A cost that rises with output is taken at its mean."""
        plants = [view.plants.plants[p] for p in thermal]
        capacity_mw = view.plants.capacity_mw[thermal]
        quoted = view.cost[:, thermal] + view.plants.cost_slope[thermal] * capacity_mw / 2
        is_gas = np.array([plant.fuel == "gas" for plant in plants])
        is_coal = np.array([plant.fuel == "coal" for plant in plants])
        cost = np.where(is_coal, coal_cost(quoted, view.fuel_costs, self.coal_limit), quoted)
        cost = cost * [self._multiple(plant) for plant in plants]

        minimum_mw = [plant.minimum_mw if plant.is_slow else 0 for plant in plants]
        least_mw = np.maximum(view.must_run_mw[:, thermal], minimum_mw)
        share = gas_share(view.fuel_costs, self.ample_gas_cost, self.gas_scarcity)
        fuelled_mw = (capacity_mw - least_mw) * np.where(is_gas, share, 1.0)
        steps = [cost * (1 + self.spread * step) for step in (0, 0.5, 1)]
        scarce = np.maximum(SCARCE_GAS_MULTIPLE * quoted, steps[-1])
        unfuelled_mw = capacity_mw - least_mw - fuelled_mw
        return Tranches(
            mw=np.stack([least_mw, *[fuelled_mw / 3] * 3, unfuelled_mw], axis=-1),
            price=np.stack([np.zeros(cost.shape), *steps, scarce], axis=-1),
            cost=np.stack([cost, *steps, scarce], axis=-1),
        )

    def _multiple(self, plant: Plant) -> float:
        multiple = self.cost_multiples.get(plant.fuel, 1.0)
        multiple = self.cost_multiples.get(plant.name, multiple)
        if plant.fuel == "gas" and not plant.is_slow:
            return multiple * self.peaker_multiple
        return multiple

    def _commit(self, view: View, memory: Commitment, tranches: Tranches, has_news: bool) -> None:
        """Plan each unit in turn, cheapest first, at the price that those before it leave."""
        count = len(view.periods) + BEYOND_PERIODS
        first = int(view.periods[0])
        passed = first - memory.first
        sent = memory.plan[: memory.offered]
        closed = sent.take(np.arange(passed), axis=0, mode="clip")
        memory.status = [each.after(closed[:, u]) for u, each in enumerate(memory.status)]
        memory.offered = len(view.periods)
        memory.plan = moved_on(memory.plan, passed, count, False)
        memory.first = first
        memory.outlook.update(view, has_news)
        prices = memory.outlook.prices(count)
        if prices is None:
            memory.plan[:] = True
            return

        rows = _planned_rows(view)
        lead_hours = ((first + np.arange(count)) * PERIOD_MINUTES - view.minute) / 60
        running_mw = np.zeros(count)
        for u in tranches.cost[:, 0, 0].argsort(kind="stable").tolist():
            p = memory.thermal[memory.slow[u]]
            plant = view.plants.plants[p]
            available_mw = view.available_mw[rows, p]
            offered_mw = fill(tranches.mw[u].T, available_mw).T.copy()
            offered = Tranches(offered_mw, tranches.price[u], tranches.cost[u])
            price = prices[:, u] * np.exp(-self.impact * running_mw)
            output_mw, gain = self._if_on(offered, price)
            can_run = (available_mw > 0) & (available_mw >= plant.minimum_mw)
            # Notice has been given already for the periods in which it had planned to be on.
            can_start = (lead_hours >= plant.notice_hours) | memory.plan[:, u]
            unit = Unit(
                plant.start_cost,
                least_on=math.ceil(plant.minimum_on_hours / PERIOD_HOURS),
                least_off=math.ceil(plant.minimum_off_hours / PERIOD_HOURS),
            )
            fixed = sent[passed:, u] if _must_keep_offers(plant, view) else sent[:0, u]
            free = slice(len(fixed), None)
            status = memory.status[u].after(fixed)
            chosen = best_plan(gain[free], can_run[free], can_start[free], unit, status)
            memory.plan[:, u] = np.concatenate([fixed, chosen])
            running_mw += output_mw * memory.plan[:, u]

    def _if_on(self, offered: Tranches, price: Floats) -> tuple[Floats, Floats]:
        """By period, a unit's MW and its $, from its (tranche, period) and the price without it.

        It counts on a price midway between that and the price with it. So it starts when that
        lowers the cost of supply, and neither holds back to raise the price nor regrets a start.
        """
        used_mw = offered.mw * (offered.price <= price)
        used_mw[0] = offered.mw[0]
        price = price * np.exp(-self.impact * used_mw.sum(axis=0) / 2)
        used_mw[1:] *= offered.price[1:] <= price
        gain = ((price - offered.cost) * used_mw).sum(axis=0) * PERIOD_HOURS
        return used_mw.sum(axis=0), gain


def _planned_rows(view: View) -> Ints:
    """The open period that stands for each period of a plan: itself, or else the last."""
    count = len(view.periods)
    return np.minimum(np.arange(count + BEYOND_PERIODS), count - 1)


def _must_keep_offers(plant: Plant, view: View) -> bool:
    """Whether a limit on rebids bars it from starting or stopping, once a period is offered."""
    limit_mw = view.rules.rebid_limit_mw
    return limit_mw is not None and plant.capacity_mw > limit_mw
