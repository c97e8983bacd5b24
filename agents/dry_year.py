"""Load that is called on to cut back for weeks or months in a dry year, as the Tiwai smelter is.

MW forgone
    |           ______________
    |          /              ` - . _
    |_________/                       ` - . ______________
      notice   ramp    hold          return        rest
"""

from collections import Counter, deque
from dataclasses import dataclass, field
from statistics import median
from typing import Annotated, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator, validate_call

from marketsim.agents.responsive_load import one_band, rows_from
from marketsim.market.agent import Offers, View
from marketsim.system.assets import Plant
from marketsim.system.calendar import PERIOD_MINUTES, PERIODS_A_DAY
from marketsim.system.values import Floats, Ints, Megawatts, Price, Record, TradingDate

WEEK_PERIODS = 7 * PERIODS_A_DAY
EASED = 0.75  # a call is ended once a sign of shortage falls below this share of its threshold

Days = Annotated[float, Field(ge=0, le=36_600)]


class Option(Record):
    """The terms of one cut, and the thresholds at which it is called."""

    mw: Megawatts | None = None  # by default, the load's whole capacity
    shortfall_gwh: Annotated[float, Field(ge=0)] = 0
    price: Price | None = None  # by default, the load's cost
    notice_days: Days = 14  # to start, and to end
    ramp_days: Days = 7
    least_days: Days = 30  # at the full cut
    most_days: Days = 120
    return_days: Days = 30
    rest_days: Days = 365  # since the load came back from a cut at least as large
    most_calls: Annotated[int, Field(ge=0)] | None = None  # in a run
    first_day: TradingDate | None = None  # on which it can be called
    last_day: TradingDate | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.most_days < self.least_days:
            raise ValueError("most_days: it is less than least_days")
        if self.first_day and self.last_day and self.last_day < self.first_day:
            raise ValueError("last_day: it is before first_day")
        return self

    def cut_mw(self, load: Plant) -> float:
        """What it takes off this load."""
        return load.capacity_mw if self.mw is None else min(self.mw, load.capacity_mw)


@dataclass
class Call:
    """An option that has been called. Times are in periods since 1970."""

    option: Option
    mw: float
    start: float  # when the notice runs out
    start_mw: float  # what an earlier call has cut by then
    hold_days: float

    @property
    def full(self) -> float:
        """When the whole cut is reached."""
        return self.start + self.option.ramp_days * PERIODS_A_DAY

    @property
    def release(self) -> float:
        """When the load starts to return."""
        return self.full + self.hold_days * PERIODS_A_DAY

    @property
    def end(self) -> float:
        """When all of it is back."""
        return self.release + self.option.return_days * PERIODS_A_DAY

    def forgone_mw(self, times: Floats) -> Floats:
        """At some times after its start."""
        corners = [self.start, self.full, self.release, self.end]
        return np.interp(times, corners, [self.start_mw, self.mw, self.mw, 0.0])

    def end_early(self, now: int) -> None:
        """As soon as notice and the least time allow."""
        held_days = (now - self.full) / PERIODS_A_DAY + self.option.notice_days
        self.hold_days = min(max(held_days, self.option.least_days), self.hold_days)


@dataclass
class Agreement:
    """One load's options, and the calls that have been made on them."""

    load: Plant
    options: tuple[Option, ...]
    calls: list[Call] = field(default_factory=list)

    def forgone_mw(self, periods: Ints) -> Floats:
        """In the middle of each period. Each call takes over from those before it."""
        times = periods.astype(float) + 0.5
        mw = np.zeros(len(times))
        for call in self.calls:
            mw = np.where(times >= call.start, call.forgone_mw(times), mw)
        return mw

    def review(self, view: View, shortfall_gwh: float, price: float) -> None:
        """Call the largest option that is due, or else end a call that is no longer needed."""
        now = view.minute // PERIOD_MINUTES
        due = [
            option
            for option in self.options
            if self._passes(option, shortfall_gwh, price) and self._can_call(option, view)
        ]
        if due:
            option = max(due, key=lambda each: each.cut_mw(self.load))
            start = now + option.notice_days * PERIODS_A_DAY
            start_mw = float(self.forgone_mw(np.array([int(start)]))[0])
            mw = option.cut_mw(self.load)
            self.calls.append(Call(option, mw, start, start_mw, option.most_days))
        elif self.calls:
            latest = self.calls[-1]
            if not self._passes(latest.option, shortfall_gwh / EASED, price / EASED):
                latest.end_early(now)

    def _passes(self, option: Option, shortfall_gwh: float, price: float) -> bool:
        least_price = self.load.cost if option.price is None else option.price
        return shortfall_gwh >= option.shortfall_gwh and price >= least_price

    def _can_call(self, option: Option, view: View) -> bool:
        """Until the load is back and has rested, only a larger cut can follow one."""
        today = view.time.date()
        if not (option.first_day or today) <= today <= (option.last_day or today):
            return False
        made = Counter(call.option for call in self.calls)
        if option.most_calls is not None and made[option] >= option.most_calls:
            return False
        rested_from = view.minute // PERIOD_MINUTES - option.rest_days * PERIODS_A_DAY
        as_large = [call for call in self.calls if call.mw >= option.cut_mw(self.load)]
        return all(call.end <= rested_from for call in as_large)


class DryYear:
    """Calls a load's `options` as the lakes fall and prices rise, and offers the cut at $0.

    Once a day it looks at two signs of shortage:

        shortfall = usual national storage for the date - national storage, in GWh
        price     = the median of the last week's final prices at the load's node

    An option is due when both reach its thresholds times `threshold_scale`. So a scale below 1
    makes calls earlier, and one above 1 later.
    """

    @validate_call(config=ConfigDict(allow_inf_nan=False))
    def __init__(
        self,
        *,
        options: Annotated[tuple[Option, ...], Field(min_length=1)] = (Option(),),
        threshold_scale: Annotated[float, Field(gt=0)] = 1,
    ) -> None:
        self.options = options
        self.threshold_scale = threshold_scale
        self._agreements: dict[str, Agreement] = {}
        self._prices: deque[Floats] = deque(maxlen=WEEK_PERIODS)  # each by plant
        self._last_period = 0  # in which it was asked
        self._next_period = 0  # the first that it has not offered
        self._cut_until = 0.0  # the latest end of any call, as it was first planned

    def offer(self, view: View) -> Offers | None:
        period = view.minute // PERIOD_MINUTES
        if period == self._last_period:
            return None
        self._last_period = period
        if view.earnings:
            self._prices.append(view.earnings.price)
        if period > view.start and (period - view.start) % PERIODS_A_DAY == 0:
            self._review(view)
        return self._offers(view)

    def _review(self, view: View) -> None:
        if not self._prices:
            return
        shortfall_gwh = view.lakes.usual_gwh - float(view.lakes.stored_mwh.sum()) / 1000
        for p, load in enumerate(view.plants.plants):
            agreement = self._agreements.setdefault(load.name, Agreement(load, self.options))
            if view.available_mw[:, p].any():  # none is, where demand is metered
                price = median(float(prices[p]) for prices in self._prices)
                scale = self.threshold_scale
                agreement.review(view, shortfall_gwh / scale, price / scale)
            self._cut_until = max([self._cut_until, *(call.end for call in agreement.calls)])
        self._next_period = 0  # a short notice changes periods that have been offered

    def _offers(self, view: View) -> Offers | None:
        rows = rows_from(view, self._next_period)
        self._next_period = int(view.periods[-1]) + 1
        periods = view.periods[rows]
        if not len(periods) or periods[0] > self._cut_until:
            return None
        forgone_mw = [self._agreements[name].forgone_mw(periods) for name in view.plants.names]
        mw = np.transpose(forgone_mw) * (view.available_mw[rows] > 0)
        return one_band(view, rows, mw, np.zeros_like(mw))
