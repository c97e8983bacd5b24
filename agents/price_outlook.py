"""The prices that the owner of slow plant expects, over predispatch and for some days after it."""

import numpy as np

from marketsim.agents.reviews import moved_on
from marketsim.market.agent import View
from marketsim.system.calendar import PERIODS_A_DAY
from marketsim.system.values import Floats, Ints

SCHEDULES = 3
FADING = 0.85  # of the price expected after one schedule, the least that is expected after the next


class PriceOutlook:
    """Prices at some units' nodes, as they would be if none of those units ran.

    Each MW that they were scheduled to make is taken to have lowered the price by the share
    `impact`. One schedule can mislead, so the median of the last three is used. A high price is
    forgotten only slowly, as it may have gone just because a unit has since offered to start.

    Where predispatch has no price, the latest for that time of day stands in.
    """

    def __init__(self, units: Ints, impact: float) -> None:
        self._units = units
        self._impact = impact
        self._first = 0  # the period of the first row of the next two
        self._seen = np.empty((0, SCHEDULES, len(units)))  # the newest first
        self._expected = np.empty((0, len(units)))
        self._by_time_of_day = np.full((PERIODS_A_DAY, len(units)), np.nan)

    def update(self, view: View, has_news: bool) -> None:
        """Move on to the view's periods, and if it `has_news`, take in its prices."""
        first = int(view.periods[0])
        count = len(view.periods)
        self._seen = moved_on(self._seen, first - self._first, count, np.nan)
        self._expected = moved_on(self._expected, first - self._first, count, np.nan)
        self._first = first
        if not has_news:
            return
        newest = self._without_units(view.price, view.scheduled_mw)[:, None]
        older = self._seen[:, :-1]
        self._seen = np.concatenate([newest, np.where(np.isnan(older), newest, older)], axis=1)
        median = np.sort(self._seen, axis=1)[:, SCHEDULES // 2]
        self._expected = np.fmax(median, FADING * self._expected)

        if last := view.earnings:
            final = self._without_units(last.price[None], last.output_mw[None])
            self._remember(np.array([last.period]), final)
        if closed := view.closed:
            self._remember(closed.periods, self._without_units(closed.price, closed.scheduled_mw))
        self._remember(view.periods, median)

    def prices(self, count: int) -> Floats | None:
        """$/MWh as (period, unit), from the first open period. None before any price is known."""
        typical = self._by_time_of_day
        unknown = np.isnan(typical)
        if unknown.all():
            return None
        if unknown.any():
            typical = np.where(unknown, np.nanmean(typical, axis=0), typical)
        prices = typical[(self._first + np.arange(count)) % PERIODS_A_DAY]
        expected = self._expected
        np.copyto(prices[: len(expected)], expected, where=~np.isnan(expected))
        return prices

    def _without_units(self, price: Floats, output_mw: Floats) -> Floats:
        total_mw = output_mw[:, self._units].sum(axis=1, keepdims=True)
        return np.asarray(price[:, self._units] * np.exp(self._impact * total_mw))

    def _remember(self, periods: Ints, prices: Floats) -> None:
        latest = np.flatnonzero(~np.isnan(prices[:, 0]))[-PERIODS_A_DAY:]
        self._by_time_of_day[periods[latest] % PERIODS_A_DAY] = prices[latest]
