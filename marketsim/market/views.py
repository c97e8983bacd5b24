"""Shows each trader its part of the market."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from marketsim.market.agent import Lakes, Outlook, View
from marketsim.market.traders import Trader
from marketsim.system.calendar import PERIOD_HOURS, PERIOD_MINUTES
from marketsim.system.values import Floats, Ints

if TYPE_CHECKING:
    from marketsim.market.market import Market


def views(market: "Market", traders: list[Trader]) -> Iterator[View]:
    """`take` copies, so that no view leads back to a rival's figures."""
    book, grid, last, system = market.book, market.scenario.grid, market.settlement, market.system
    end, expected = market.open_periods.stop, market.expected()
    rows = slice(book.first_open - book.first_period, end - book.first_period)
    periods = read_only(np.arange(book.first_open, end))
    outlook = np.concatenate([expected.available_mw[None, rows], market.latest[:, rows]])
    demand_mw = read_only(np.add.reduce(expected.demand_mw[rows], axis=1))
    lakes = Lakes(
        read_only(market.water.stored_mwh.copy()),
        read_only(system.lake_capacity_mwh.copy()),
        read_only(market.water.inflow_mw.copy()),
        *market.world.usual_storage_gwh(market.minute),
        read_only(market.rivers.storage_mm3.copy()) if market.rivers else None,
    )
    sold, charge_mwh = _sold(market, expected.demand_mw[rows]), _charge_mwh(market)
    if last:
        paid = last.price[system.fleet.node]
        results = np.array([paid, last.output_mw, last.revenue, last.cost, last.contracts])
    for trader in traders:
        own = trader.plants
        ahead = outlook.take(own, axis=2)
        filed = costs = None
        if grid:
            at = periods - grid.first_period
            filed, costs = (stacks[at].take(own, axis=1) for stacks in (grid.filed, grid.costs))
        yield View(
            name=trader.firm,
            minute=market.minute,
            rules=market.rules,
            plants=trader.fleet,
            start=market.start // PERIOD_MINUTES,
            periods=periods,
            demand_mw=demand_mw,
            available_mw=ahead[0],
            price=ahead[1],
            scheduled_mw=ahead[2],
            schedules=dict(market.schedules),
            lakes=lakes,
            filed=filed,
            costs=costs,
            charge_mwh=None if charge_mwh is None else charge_mwh.take(own),
            closed=None if market.rules.rebidding else _closed(market, own),
            _sold=None if sold is None else sold.take(own, axis=2),
            _standing=trader.standing(book),
            _earned=(last.period, results.take(own, axis=1)) if last else None,
            _key=trader.key,
        )


def _closed(market: "Market", own: Ints) -> Outlook:
    periods = np.arange(market.book.first_period, market.book.first_open)
    demand_mw = market.expected().demand_mw[: len(periods)].sum(axis=1)
    return Outlook(periods, demand_mw, *market.latest[:, : len(periods)].take(own, axis=2))


def _sold(market: "Market", demand_mw: Floats) -> Floats | None:
    """(under contract or a day ahead, open period, plant), if anything can be."""
    positions = market.system.positions
    if not (positions or market.rules.day_ahead):
        return None
    sold = np.zeros((2, len(demand_mw), len(market.system.plants)))
    if positions:
        sold[0] = positions.mw(demand_mw)
    for t, period in enumerate(market.open_periods):
        if ahead := market.traded_ahead.get(period):
            sold[1, t] = ahead.output_mw[0]
            if positions:  # they are settled by now, but for any change in retail load
                sold[0, t] -= positions.mw(ahead.load_mw[0])
    return sold


def _charge_mwh(market: "Market") -> Floats | None:
    """By plant: each battery's charge as the first open period starts, if all goes as scheduled."""
    if not (batteries := market.batteries):
        return None
    closed = np.nan_to_num(market.latest[1, : market.book.first_open - market.period])
    closed[:1] *= max(market.period + 1 - market.next_dispatch / PERIOD_MINUTES, 0)
    by_plant, charge = np.zeros(len(market.system.plants)), market.charge_mwh
    by_plant[batteries.plant] = batteries.after(charge, closed, PERIOD_HOURS)
    return by_plant


def read_only(array: Any) -> Any:
    array.setflags(write=False)
    return array
