"""Settlement of one trading period: its record, and the sum of the charges on it. Money is in $.

charges.py has each charge's formula, and a worked example. They add up as follows.

    uplift  = the charges that name no payer, such as constrained-on                   by plant
    revenue = what the other charges pay the plant + uplift                            by plant
    payment = what the other charges take from the node + its share of all uplift      by node
    rental  = what the other charges leave with the line                               by line
    cost    = running cost + starts x the cost of a start                              by plant
    profit  = revenue - cost + the gain on contracts                                   by plant

Over the whole market, payment = revenue + rental. Generators and the owner of the HVDC link pay for
reserve, so revenue and rental are net of their reserve charges. Nobody is paid for a start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from marketsim.clearing.auction import Outcome
from marketsim.system.assets import System
from marketsim.system.calendar import PERIOD_HOURS
from marketsim.system.offers import Stacks
from marketsim.system.reserve import PRODUCTS
from marketsim.system.values import Floats, Ints

OFF_MW = 5e-4  # less output than this is a solver's rounding, and the plant is off


@dataclass(frozen=True)
class Settlement:
    """Quantities are means over the period's dispatch intervals."""

    period: int
    price: Floats  # by node, $/MWh
    load_mw: Floats
    shed_mw: Floats
    payment: Floats  # for energy, and each node's share of constrained-on payments
    output_mw: Floats  # by plant
    revenue: Floats  # with day-ahead, constrained-on and reserve payments, less the reserve charge
    constrained_on: Floats
    reserve_revenue: Floats
    reserve_charge: Floats
    reserve_mw: Floats  # (plant, product)
    cost: Floats  # of running, and of starts
    starts: Ints  # of thermal plant, and any other that has a start cost
    start_cost: Floats
    contracts: Floats  # what they gain, which is no part of revenue
    flow_mw: Floats  # by line
    loss_mw: Floats
    rental: Floats  # less the line's reserve charge
    line_reserve_charge: Floats
    reserve_price: Floats  # (island, product)

    @property
    def profit(self) -> Floats:
        return profit(self.revenue, self.cost, self.contracts)


def profit(revenue: Floats, cost: Floats, contracts: Floats) -> Floats:
    """Revenue, less cost, plus the gain on contracts. Water has no cost here."""
    return revenue - cost + contracts


class Trade(NamedTuple):
    """Prices, and the energy that changes hands at them. All may have a row for each interval."""

    price: Floats  # by node, $/MWh
    output_mw: Floats  # by plant
    load_mw: Floats  # by node
    flow_mw: Floats  # by line, at its middle
    loss_mw: Floats


@dataclass(frozen=True)
class PeriodRecord:
    """All that happened in a period, as far as money depends on it."""

    system: System
    period: int
    dispatch: Outcome  # a row for each dispatch interval
    pricing: Outcome  # what sets the prices: the dispatch itself, or one ex post run
    running_cost: Callable[[Floats], Floats]  # $/h at (interval, plant) outputs
    each_interval: bool = False  # whether each interval is paid its own price, or the mean
    offers: Stacks | None = None  # (plant, band), if the rules pay constrained-on
    pays_ramping_down: bool = False  # whether that covers plant held up by its ramp rate
    day_ahead: Outcome | None = None  # one row, if the period was traded a day ahead
    before_mw: Floats | None = None  # by plant: output as the period began, if it had a past
    costs_starts: bool = True  # not where dispatch is planned as if starts were free
    so_far: Settlement | None = None  # for a user's charge: what those before it come to

    @cached_property
    def final(self) -> Trade:
        """The final prices and the mean quantities."""
        return Trade(*map(mean, self._by_interval()))

    @cached_property
    def paid(self) -> Trade:
        """What is paid for: each interval at its own prices, or the means at the final prices."""
        return self._by_interval() if self.each_interval else self.final

    def as_paid(self, by_interval: Floats) -> Floats:
        """Any other price or quantity, treated as those of `paid` are."""
        return by_interval if self.each_interval else mean(by_interval)

    def _by_interval(self) -> Trade:
        real = self.dispatch
        return Trade(self.pricing.price, real.output_mw, real.load_mw, real.flow_mw, real.loss_mw)


class Dollars(NamedTuple):
    """What one charge comes to in one period."""

    plant: Floats  # what each receives
    node: Floats | None = None  # what each pays. With None, load pays in proportion to its energy
    line: Floats | None = None  # what is left with each


class Charge(NamedTuple):
    """A named payment. Its function returns None for a period in which it does not arise."""

    name: str
    dollars: Callable[[PeriodRecord], Dollars | None]
    hedge: bool = False  # paid outside the market: part of profit, but not of revenue or payment


def settle(
    record: PeriodRecord, charges: Sequence[Charge], own: Sequence[Charge] = ()
) -> Settlement:
    """Add up the market's `charges`. Then add a user's `own` as uplift, each on the sum so far."""
    settlement = _total(record, charges)
    for charge in own:
        dollars = charge.dollars(replace(record, so_far=settlement))
        if dollars is not None:
            settlement = _with_uplift(record.system, settlement, dollars.plant)
    return settlement


def _total(record: PeriodRecord, charges: Sequence[Charge]) -> Settlement:
    by_name: dict[str, Dollars] = {}
    sales, purchases, rentals, uplifts, hedges = [], [], [], [], []
    for charge in charges:
        dollars = charge.dollars(record)
        if dollars is None:
            continue
        by_name[charge.name] = dollars
        if charge.hedge:
            hedges.append(dollars.plant)
        elif dollars.node is None:
            uplifts.append(dollars.plant)
        else:
            sales.append(dollars.plant)
            purchases.append(dollars.node)
        if dollars.line is not None:
            rentals.append(dollars.line)

    final = record.final
    nothing = np.zeros(len(final.output_mw))
    uplift = reduce(np.add, uplifts or [nothing])
    reserve_mw, reserve_price = _reserve(record)
    absent = Dollars(nothing, line=np.zeros(len(final.flow_mw)))
    charged = by_name.get("reserve charge", absent)
    assert charged.line is not None
    running_cost = over_period(record.running_cost(record.dispatch.output_mw))
    starts = _starts(record)
    start_cost = starts * record.system.fleet.start_cost if record.costs_starts else nothing
    return Settlement(
        period=record.period,
        price=final.price,
        load_mw=final.load_mw,
        shed_mw=mean(record.dispatch.shed_mw),
        payment=reduce(np.add, purchases) + _from_load(record.system, final.load_mw, uplift),
        output_mw=final.output_mw,
        revenue=reduce(np.add, sales) + uplift,
        constrained_on=by_name.get("constrained-on", absent).plant,
        reserve_revenue=by_name.get("reserve", absent).plant,
        reserve_charge=0.0 - charged.plant,
        reserve_mw=reserve_mw,
        cost=running_cost + start_cost,
        starts=starts,
        start_cost=start_cost,
        contracts=reduce(np.add, hedges or [nothing]),
        flow_mw=final.flow_mw,
        loss_mw=final.loss_mw,
        rental=reduce(np.add, rentals),
        line_reserve_charge=0.0 - charged.line,
        reserve_price=reserve_price,
    )


def _starts(record: PeriodRecord) -> Ints:
    """By plant: the intervals in which its output rose from nothing.

    With no past, plant that runs in the first interval is taken to have been running already.
    """
    output_mw = record.dispatch.output_mw
    if record.before_mw is not None:
        output_mw = np.concatenate([record.before_mw[None], output_mw])
    is_on = output_mw > OFF_MW
    rises: Ints = np.add.reduce(is_on[1:] > is_on[:-1], dtype=np.intp)
    return rises * record.system.fleet.counts_starts


def _reserve(record: PeriodRecord) -> tuple[Floats, Floats]:
    """The mean MW held, as (plant, product), and the final prices, as (island, product)."""
    if record.dispatch.reserve and record.pricing.reserve:
        return mean(record.dispatch.reserve.mw), mean(record.pricing.reserve.price)
    return np.zeros((len(record.system.plants), len(PRODUCTS))), np.zeros((0, len(PRODUCTS)))


def _with_uplift(system: System, settlement: Settlement, uplift: Floats) -> Settlement:
    """After load has paid each plant some more, or less."""
    payment = settlement.payment + _from_load(system, settlement.load_mw, uplift)
    return replace(settlement, payment=payment, revenue=settlement.revenue + uplift)


def _from_load(system: System, load_mw: Floats, uplift: Floats) -> Floats:
    """By node: all plants' uplift x the node's load / all load. With no load, equal shares."""
    buyers = np.maximum(load_mw, 0.0)
    if not np.count_nonzero(buyers):
        buyers[system.network.priced] = 1
    shares = buyers / buyers.sum()
    return np.asarray(uplift.sum() * shares)


def over_period(dollars_an_hour: Floats) -> Floats:
    """$ for a period, from one rate for all of it or from a row of rates for each interval."""
    if dollars_an_hour.ndim > 1:
        dollars_an_hour = mean(dollars_an_hour)
    return dollars_an_hour * PERIOD_HOURS


def mean(by_interval: Floats) -> Floats:
    """Along the first axis. It is quicker than NumPy's own at these sizes."""
    if len(by_interval) == 1:
        return by_interval[0] + 0.0  # type: ignore[no-any-return]
    total: Floats = np.add.reduce(by_interval)
    return total / len(by_interval)
