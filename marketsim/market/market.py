"""The market's state, and the things that can happen to it.

It is a plain value: copy or pickle it at any moment, and the copy carries on as the original does.
The clock decides when each method is called.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from marketsim.clearing.auction import Auctions, Engine, Outcome, Start, join, rows_of
from marketsim.clearing.batteries import BatteryArrays
from marketsim.clearing.engines import make_engine, unproved_by
from marketsim.clearing.failures import FailedAuction, first_failure, naming
from marketsim.clearing.separation import Separations
from marketsim.clearing.spd.engine import GridEngine
from marketsim.market.agent import Agent, Schedule, read_only
from marketsim.market.book import Book
from marketsim.market.charges import CHARGES
from marketsim.market.events import Cleared, Event, Settled
from marketsim.market.extra_rules import ExtraRules
from marketsim.market.forgone import Forgone, net_of_forgone
from marketsim.market.rules import Rules
from marketsim.market.scenario import Era, Scenario
from marketsim.market.settlement import PeriodRecord, Settlement, mean, over_period, settle
from marketsim.market.stores.stores import Stores
from marketsim.market.strategies import assign, find, handed_over
from marketsim.market.terms import Terms
from marketsim.system.assets import System
from marketsim.system.calendar import (
    PERIOD_HOURS,
    PERIOD_MINUTES,
    local,
    midnight,
    period_name,
)
from marketsim.system.errors import ClearingError
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats, Ints, minutes
from marketsim.system.water import Water
from marketsim.world.world import Conditions

if TYPE_CHECKING:
    from marketsim.clearing.reference.model import Constraints


class Account(NamedTuple):
    settlement: Settlement
    offers: Stacks
    real: Outcome
    events: list[Event]


class Market:
    def __init__(
        self,
        scenario: Scenario,
        agents: Mapping[str, Agent | str] | None = None,
        constraints: "Constraints | None" = None,
    ) -> None:
        run = scenario.settings.run
        self.scenario, self.system, self.rules = scenario, scenario.system, scenario.settings.rules
        self.constraints = constraints
        self.world = scenario.world()
        self._agents = dict(agents or {})
        self.traders = assign(scenario, self._agents)
        self._terms = Terms(self.world.costs)
        self._eras = {era.minute: era for era in scenario.eras}
        self.start, self.end = scenario.span
        # The lead-in gives the first period the same history of schedules as any other. A real
        # case has no past, so there it only lets traders see one schedule before the gate closes.
        has_past = self.world.has_past
        lead_in = self.rules.horizon
        if not has_past:
            lead_in = minutes(self.rules.gate_closure) // PERIOD_MINUTES + 1
        self.settling = (
            midnight(run.start - timedelta(run.warm_up_days)) if run.warm_up_days else self.start
        )
        self.minute = self.opening = self.settling - lead_in * PERIOD_MINUTES
        self.recorded_from = self.start - lead_in * PERIOD_MINUTES  # what is earlier only teaches
        self.rank = 0  # how far through the events of this minute the clock has come
        horizon = max(each.horizon for each in (self.rules, *(era.rules for era in scenario.eras)))
        length = horizon + 1 + (0 if has_past else lead_in)
        self.book = Book(self.rules, self.system.fleet.capacity_mw, self.period, length)
        self._exist = range(0 if has_past else self.start // PERIOD_MINUTES, self.world.end_period)
        self.book.close(self._exist.start - 1)
        self.stores = Stores(
            scenario, self.world, [t.agent for t in self.traders if (t.fleet.lake >= 0).any()]
        )
        self.extra = ExtraRules(scenario) if scenario.settings.extra_rules else None
        self.traded_ahead: dict[int, Outcome] = {}  # by period
        self._unproved = 0  # as counted by the engines of earlier eras
        self.output_mw: Floats | None = None
        self.schedules: dict[str, Schedule] = {}
        self._priced_names = tuple(self.system.network.priced_names)
        self.settlement: Settlement | None = None
        # The latest schedule's price and output for each period in the book and each plant.
        self.latest = np.full((2, self.book.length, len(self.system.plants)), np.nan)
        self.next_dispatch = self.minute if has_past else self.start
        self._forecast: tuple[int, Conditions] | None = None
        with naming(self.period):
            self._begin_period()

    def _begin_period(self) -> None:
        self.stores.begin(self.period)
        self._dispatched: list[Cleared] = []
        self._due: Account | None = None
        self._period_start = Start(PERIOD_HOURS, self.output_mw, self.water, self.minute)

    @property
    def water(self) -> Water:
        """What is in the lakes, which every engine takes as a limit."""
        return self.stores.lakes.water

    @property
    def period(self) -> int:
        return self.minute // PERIOD_MINUTES

    @property
    def open_periods(self) -> range:
        return range(self.book.first_open, min(self.book.end_period, self._exist.stop))

    @cached_property
    def engine(self) -> Engine:
        clearings = round((self.end - self.opening) * self.rules.clearings_a_minute)
        system = replace(self.scenario.system, reserve=self.system.reserve)  # of this era
        return engine_for(self.scenario, self.constraints, clearings, self.rules, system)

    @cached_property
    def _separations(self) -> Separations:
        make = partial(engine_for, self.scenario, self.constraints, 1, self.rules)
        if self.engine.name == "compiled":
            make = partial(make_engine, "compiled", penalties=self.rules, bands=self.rules.bands)
        return Separations(self.system, make)

    @property
    def unproved(self) -> int:
        """How many clearings' loss segments have been chosen with no proof of least cost."""
        made = (vars(self).get(name) for name in ("engine", "_separations"))
        return self._unproved + sum(map(unproved_by, made))

    def tell_terms(self) -> None:
        """Bring up to date what traders know of their costs."""
        self._terms.tell(self.traders, self.minute, self.open_periods)

    def close_gate(self) -> list[Event]:
        self.book.close((self.minute + minutes(self.rules.gate_closure)) // PERIOD_MINUTES)
        return []

    def dispatch(self, until: int) -> list[Event]:
        """Dispatch now, and at each interval before `until`, when something else next happens."""
        length = minutes(self.rules.dispatch_every)
        count = -((self.minute - until) // length)
        start = Start(length / 60, self.output_mw, self.water, self.minute)
        offers = self._offers(np.array([self.period] * count))
        actual = self.world.actual(self.minute, length, count)
        cleared = self._clear("dispatch", offers, actual, start)
        self.output_mw = cleared.outcome.output_mw[-1]
        self.next_dispatch = self.minute + count * length
        if self.minute >= self.settling:
            self._dispatched.append(cleared)
            self.stores.dispatched(self.minute, cleared.outcome.output_mw, start.hours)
        return [cleared]

    def expected(self) -> Conditions:
        """The forecast for every period in the book, which schedules and traders share."""
        if self._forecast is None or self._forecast[0] != self.minute:
            self._forecast = self.minute, self.world.forecast(self.minute, self.book.length)
        return self._forecast[1]

    def schedule(self, kind: str, count: int) -> list[Event]:
        first = max(self.period, self._exist.start)
        periods = np.arange(first, min(first + count, self._exist.stop))
        rows = slice(first - self.period, first - self.period + len(periods))
        expected, offers = self.expected()[rows], self._offers(periods)
        start = Start(PERIOD_HOURS, self.output_mw, self.water, first * PERIOD_MINUTES)
        cleared = self._clear(kind, offers, expected, start)
        price, network = cleared.outcome.price, self.system.network
        self.latest[0, rows] = price.take(self.system.fleet.node, axis=1)
        self.latest[1, rows] = cleared.outcome.output_mw
        self.schedules[kind] = Schedule(
            local(self.minute),
            read_only(periods),
            self._priced_names,
            read_only(price.take(network.priced, axis=1)),
            read_only(expected.demand_mw.take(network.priced, axis=1)),
        )
        return [cleared]

    def day_ahead(self) -> list[Event]:
        """A schedule to the end of tomorrow, whose quantities for tomorrow are bought and sold."""
        today = local(self.minute).date()
        first, end = (midnight(today + timedelta(days)) // PERIOD_MINUTES for days in (1, 2))
        (cleared,) = events = self.schedule("day-ahead", end - self.period)
        assert isinstance(cleared, Cleared)
        for row in range(first - self.period, end - self.period):
            self.traded_ahead[self.period + row] = rows_of(cleared.outcome, slice(row, row + 1))
        return events

    def _offers(self, periods: Ints) -> Stacks:
        offers = self.book.offers(periods)
        return self.extra.offers(offers) if self.extra else offers

    def _clear(self, kind: str, offers: Stacks, conditions: Conditions, start: Start) -> Cleared:
        # Physical cuts come off the dearest band first, inside the gate as well.
        available_mw = self.stores.limit(kind, conditions.available_mw)
        offers = offers.cut(available_mw)
        auctions = Auctions.of(self.system, conditions.demand_mw, offers, conditions.rating)
        outcome = self._within_stores(kind, conditions.available_mw, auctions, start)
        if self.extra:
            outcome = replace(outcome, price=self.extra.prices(outcome.price))
        if self.rules.price_cap is not None:
            outcome = outcome.capped(self.rules.price_cap)
        return Cleared(kind, self.minute, start.minute, auctions, outcome)

    def _within_stores(
        self, kind: str, available_mw: Floats, auctions: Auctions, start: Start
    ) -> Outcome:
        """The compiled engine steps through lakes and batteries far faster than `Stores` can."""
        if self.engine.name == "compiled":
            batteries = self.stores.for_compiled_engine(kind, available_mw)
            if batteries is not None:
                return self._solve(kind, auctions, start, batteries)
        return self.stores.clear(partial(self._solve, kind), kind, available_mw, auctions, start)

    def _solve(
        self, kind: str, auctions: Auctions, start: Start, batteries: BatteryArrays | None = None
    ) -> Outcome:
        try:
            return self._separations.clear(self.engine, auctions, start, batteries)
        except ClearingError as error:
            failed, then = first_failure(self.engine, self.system, auctions, start)
            period = period_name(then.minute // PERIOD_MINUTES)
            message = f"the {kind} run at {local(self.minute).isoformat()} failed for {period}"
            raise FailedAuction(f"{message}: {error}", failed, then) from error

    def end_period(self) -> list[Event]:
        """Settle the period that has just ended, and bring a new one into the book."""
        events = self._settle() if self._dispatched else []
        self.book.advance()
        self.traded_ahead.pop(self.period - 1, None)
        plants = len(self.system.plants)
        flat = self.latest.reshape(-1)  # which NumPy shifts in place, rather than through a copy
        flat[:-plants] = flat[plants:]
        self.latest[:, -1] = np.nan
        self._begin_period()
        if era := self._eras.get(self.minute):
            self._begin_era(era)
            events.append(era)
        return events

    def _begin_era(self, era: Era) -> None:
        """Offers that stand are kept, and so are gates that have closed."""
        before, after = self.rules, era.rules
        penalties = (before.scarcity, before.surplus_price) != (after.scarcity, after.surplus_price)
        if penalties or era.system.reserve is not self.system.reserve:  # its scarcity prices
            self._unproved = self.unproved
            vars(self).pop("engine", None)
            vars(self).pop("_separations", None)
        self.system = era.system
        self.rules = self.book.rules = era.rules
        self.traders = [
            handed_over(trader, self.scenario, era.system, self._agents) for trader in self.traders
        ]
        for trader in self.traders:
            trader.ask_again()
        self._terms.forget()

    def due(self) -> Settlement | None:
        """What the current period will settle at, once all of it has been dispatched."""
        if not self._dispatched or self.next_dispatch < (self.period + 1) * PERIOD_MINUTES:
            return None
        self._due = self._due or self._account(self.period)
        return self._due.settlement

    def _account(self, period: int) -> Account:
        events: list[Event] = []
        dispatch = join([cleared.outcome for cleared in self._dispatched])
        standing = self._offers(np.array([period]))
        offers = standing[0]
        pricing = dispatch
        if self.rules.pricing == "ex-post":
            metered = self.world.actual(period * PERIOD_MINUTES, PERIOD_MINUTES)
            ex_post = self._clear("ex-post", standing, metered, self._period_start)
            pricing = ex_post.outcome
            events.append(ex_post)
        ahead = self.traded_ahead.get(period)
        record = PeriodRecord(
            system=self.system,
            period=period,
            dispatch=net_of_forgone(self.system, dispatch),
            pricing=pricing,
            running_cost=self.world.running_cost(period),
            each_interval=self.rules.pricing == "5-minute",
            offers=offers if self.rules.constrained_on else None,
            pays_ramping_down=self.rules.constrained_on_ramping_down,
            day_ahead=ahead and net_of_forgone(self.system, ahead),
            before_mw=self._period_start.output_mw,
        )
        own = self.extra.charges() if self.extra else ()
        return Account(settle(record, CHARGES, own), offers, dispatch, events)

    def _settle(self) -> list[Event]:
        self.settlement, offers, real, events = self._due or self._account(self.period - 1)
        if self.minute <= self.start:  # the warm-up is for the traders alone
            return []
        auctions = [cleared.auctions for cleared in self._dispatched]
        rating = np.concatenate([each.rating for each in auctions])
        settled = Settled(
            settlement=self.settlement,
            offers=offers,
            after_cuts_mw=mean(np.concatenate([each.offers.mw for each in auctions])),
            at_limit=mean(real.at_limit(self.system.network, rating).astype(float)),
            levels=self.stores.end(self.settlement.output_mw),
            forgone=self._forgone(real),
        )
        return [*events, settled]

    def _forgone(self, dispatch: Outcome) -> Forgone | None:
        loads = self.system.fleet.loads
        if not loads.any():
            return None
        mw = mean(dispatch.output_mw)
        cost = over_period(self.world.running_cost(self.period - 1)(mw))
        return Forgone(mw[loads], cost[loads])


def engine_for(
    scenario: Scenario,
    extra: "Constraints | None",
    clearings: int,
    rules: Rules | None = None,
    system: System | None = None,
) -> Engine:
    """By default, for the scenario's system under the rules of the run's first day."""
    settings = scenario.settings
    rules = rules or settings.rules
    if scenario.grid:
        return GridEngine(scenario.system, scenario.grid.intervals, settings.grid.fast)
    if extra is None and settings.constraints:
        extra = find(settings.constraints, scenario.folder)
    sloped = rules.offer_format == "pwl"
    return make_engine(
        settings.engine, system or scenario.system, rules, rules.bands, extra, clearings, sloped
    )
