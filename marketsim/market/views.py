"""Shows each trader its part of the market."""

from collections.abc import Iterator

import numpy as np

from marketsim.market.agent import Outlook, View, read_only
from marketsim.market.market import Market
from marketsim.market.portion import among
from marketsim.market.stores.store import Asking
from marketsim.market.traders import Trader
from marketsim.system.calendar import PERIOD_MINUTES
from marketsim.system.values import Floats, Ints


def views(market: Market, traders: list[Trader]) -> Iterator[View]:
    """`take` copies, so that no view leads back to a rival's figures."""
    book, last, system = market.book, market.settlement, market.system
    market.tell_terms()
    end, expected = market.open_periods.stop, market.expected()
    rows = slice(book.first_open - book.first_period, end - book.first_period)
    periods = read_only(np.arange(book.first_open, end))
    outlook = np.concatenate([expected.available_mw[None, rows], market.latest[:, rows]])
    demand_mw = read_only(np.add.reduce(expected.demand_mw[rows], axis=1))
    closed_mw = market.latest[1, : book.first_open - market.period]
    stores = market.stores.publish(Asking(market.minute, market.next_dispatch, closed_mw))
    assert stores.lakes
    sold = _sold(market, traders, expected.demand_mw[rows])
    fuel_costs = market.world.costs.by_fuel(market.period)
    real_offers = market.world.real_offers(periods)
    if last:
        paid = last.price[system.fleet.node]
        results = np.array([paid, last.output_mw, last.revenue, last.cost, last.contracts])
    for trader in traders:
        own = trader.plants
        ahead = outlook.take(own, axis=2)
        filed = costs = None
        if real_offers:
            filed, costs = (stacks.take(own, axis=1) for stacks in real_offers)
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
            lakes=stores.lakes,
            fuel_costs=fuel_costs,
            filed=filed,
            costs=costs,
            charge_mwh=among(stores.charge_mwh, own),
            closed=None if market.rules.rebidding else _closed(market, own),
            _sold=among(sold, own),
            _standing=trader.standing(book),
            _earned=(last.period, results.take(own, axis=1)) if last else None,
            _key=trader.key,
            _by_period=trader.by_period,
        )


def _closed(market: Market, own: Ints) -> Outlook:
    periods = np.arange(market.book.first_period, market.book.first_open)
    demand_mw = market.expected().demand_mw[: len(periods)].sum(axis=1)
    return Outlook(periods, demand_mw, *market.latest[:, : len(periods)].take(own, axis=2))


def _sold(market: Market, traders: list[Trader], demand_mw: Floats) -> Floats | None:
    """(under contract or a day ahead, open period, plant), if these can have sold anything."""
    positions = market.system.positions
    hedged = positions and any(np.count_nonzero(positions.hedged[t.plants]) for t in traders)
    if not (hedged or market.rules.day_ahead):
        return None
    sold = np.zeros((2, len(demand_mw), len(market.system.plants)))
    if positions:
        sold[0] = positions.mw(demand_mw)
    for t, period in enumerate(market.open_periods if market.traded_ahead else ()):
        if ahead := market.traded_ahead.get(period):
            sold[1, t] = ahead.output_mw[0]
            if positions:  # they are settled by now, but for any change in retail load
                sold[0, t] -= positions.mw(ahead.load_mw[0])
    return sold
