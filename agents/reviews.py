"""The routine of a trader who reviews its offers after each long schedule, and not in between."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, TypeVar

import numpy as np

from marketsim.market.agent import Offers, View, legal_offers
from marketsim.market.hooks import Quiet
from marketsim.market.rules import Rules
from marketsim.system.assets import Fleet
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats

Memory = TypeVar("Memory")

TRANCHES = 5  # the first is near $0, and the last is kept for emergencies
# Which of them share a band, if the rules allow fewer bands.
JOINED = {
    4: ([0], [1], [2, 3], [4]),
    3: ([0], [1, 2, 3], [4]),
    2: ([0], [1, 2, 3, 4]),
    1: ([0, 1, 2, 3, 4],),
}


@dataclass
class Desk(Generic[Memory]):
    """What is kept for one firm's plant from one round to the next."""

    memory: Memory
    run: int  # the run's first period
    minute: int = 0  # of the last review
    schedule: datetime | None = None  # when the long schedule that it then saw was run
    terms: Fleet | None = None
    first: int = 0  # the period of the first row of `offers`
    offers: Stacks | None = None  # by period and plant. The last row serves for later periods too


class Reviewing(ABC, Generic[Memory]):
    """A review is also held when costs change, and before a period could close without one.

    Where a rebid may move only so many MW, a start must be in a period's first offer. There is then
    a review in every round.
    """

    def __init__(self) -> None:
        self._desks: dict[str, Desk[Memory]] = {}

    @abstractmethod
    def begin(self, view: View) -> Memory:
        """What the trader knows before its first review."""

    @abstractmethod
    def review(self, view: View, memory: Memory, has_news: bool) -> Stacks:
        """Offers as (open period, plant, band), and perhaps one more row for periods yet to open.

        It `has_news` unless its last review saw the same long schedule.
        """

    def offer(self, view: View) -> Offers:
        desk = self._desk(view)
        long = view.schedules.get("long")
        schedule = long.time if long else None
        has_news = schedule is None or schedule != desk.schedule
        first = int(view.periods[0])
        if desk.offers is None or has_news or _is_stale(desk, view):
            desk.offers = self.review(view, desk.memory, has_news)
            desk.minute = view.minute
            desk.schedule = schedule
            desk.terms = view.terms
            desk.first = first
        rows = view.periods - desk.first
        offers = desk.offers
        mw = offers.mw.take(rows, axis=0, mode="clip")
        price = offers.price.take(rows, axis=0, mode="clip")
        if view.rules.offer_format != "step":
            return Offers(mw, price, offers.slope.take(rows, axis=0, mode="clip"))
        return Offers(mw, price)

    def quiet_until_news(self, view: View) -> Quiet | None:
        """Saves the market from asking it between reviews."""
        if type(self).offer is not Reviewing.offer:
            return None
        desk = self._desk(view)
        if desk.offers is None or desk.schedule is None or _is_stale(desk, view):
            return None
        later = desk.offers[-1]
        if view.rules.offer_format == "step":
            later = Stacks(later.mw, later.price, np.zeros(later.mw.shape))
        return Quiet(later, desk.first + len(desk.offers.mw) - 1)

    def _desk(self, view: View) -> Desk[Memory]:
        """One agent may serve several firms, and several runs."""
        key = view.plants.plants[0].name
        desk = self._desks.get(key)
        if desk is None or desk.run != view.start or view.minute < desk.minute:
            desk = self._desks[key] = Desk(self.begin(view), view.start)
        return desk


def _is_stale(desk: Desk[Any], view: View) -> bool:
    assert desk.offers
    if view.rules.rebid_limit_mw is not None:
        return True
    reaches_last_row = view.periods[0] - desk.first >= len(desk.offers.mw) - 1
    return bool(view.terms is not desk.terms or reaches_last_row)


def fit_bands(mw: Floats, price: Floats, capacity_mw: Floats, rules: Rules) -> Stacks:
    """Legal offers from five tranches. Those that must share a band take their mean price.

    The last tranche is left out of a mean, as its price is only meant to keep it from running.
    """
    if groups := JOINED.get(rules.bands):
        weight = (mw + 1e-9) * [1, 1, 1, 1, 1e-15]
        means = [np.average(price[..., each], -1, weight[..., each]) for each in groups]
        mw = np.stack([mw[..., each].sum(axis=-1) for each in groups], axis=-1)
        price = np.stack(means, axis=-1)
    return legal_offers(mw, price, capacity_mw, rules).stacks()


def spread_out(stacks: Stacks, view: View) -> Stacks:
    """A copy of some offers, for all open periods and with all the bands that the rules allow."""
    stacks = stacks.widened(max(view.rules.bands, stacks.mw.shape[-1]))
    whole = Stacks.empty(len(view.periods), len(view.plants), stacks.mw.shape[-1])
    whole[:] = stacks
    return whole


def moved_on(by_period: np.ndarray, periods: int, count: int, fill: object) -> np.ndarray:
    """An array whose first axis is the period, as it stands so many `periods` later."""
    later = np.full((count, *by_period.shape[1:]), fill, by_period.dtype)
    kept = by_period[periods : periods + count]
    later[: len(kept)] = kept
    return later
