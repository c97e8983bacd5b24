"""The agent protocol: what a trader sees, and what it sends back."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from marketsim.market.rules import Rules
from marketsim.market.settlement import profit
from marketsim.market.standing import Standing
from marketsim.system.assets import Fleet
from marketsim.system.calendar import label, local
from marketsim.system.errors import InputError
from marketsim.system.offers import Stacks, fill, merged
from marketsim.system.values import Bools, Floats, Ints
from marketsim.world.hydrology import NO_SEASON, Season
from marketsim.world.streams import stream

_ONE_BAND = np.zeros((1, 1))


@dataclass(frozen=True)
class Offers:
    """Offers as arrays of (period, plant, band), or anything that broadcasts to that.

    `mw` is each band's width and `price` its price in $/MWh. A sloped band's price rises by `slope`
    with each MW. `periods` says which periods they are for; by default, all that are open.
    """

    mw: ArrayLike
    price: ArrayLike
    slope: ArrayLike = 0.0
    periods: ArrayLike | None = None

    def stacks(self) -> Stacks:
        """The three arrays, in one shape."""
        mw, price, slope = self.arrays()
        shape = np.broadcast(mw, price, slope, _ONE_BAND).shape
        return Stacks(_spread(mw, shape), _spread(price, shape), _spread(slope, shape))

    def arrays(self) -> tuple[Floats, Floats, Floats]:
        mw, price, slope = self.mw, self.price, self.slope
        return np.asarray(mw, float), np.asarray(price, float), np.asarray(slope, float)

    def fingerprint(self) -> object:
        """For one stack for all periods, a value that changes whenever it does. Otherwise None."""
        mw, price, slope = self.arrays()
        if self.periods is not None or mw.ndim > 2 or price.ndim > 2 or slope.ndim > 2:
            return None
        return mw.shape, price.shape, slope.shape, mw.tobytes(), price.tobytes(), slope.tobytes()


def _spread(array: Floats, shape: tuple[int, ...]) -> Floats:
    """Like `np.broadcast_to`, which is slower than a copy at these sizes."""
    if array.shape == shape:
        return array
    spread = np.empty(shape)
    spread[...] = array
    return spread


def choose(where: Bools, these: Offers, others: Offers) -> Offers:
    """`these` offers for the plants where a (plant, 1) mask is true, and `others` elsewhere."""
    a, b = these.stacks(), others.stacks()
    bands = max(a.mw.shape[-1], b.mw.shape[-1])
    a, b = a.widened(bands), b.widened(bands)
    pairs = ((a.mw, b.mw), (a.price, b.price), (a.slope, b.slope))
    return Offers(*(np.where(where, *pair) for pair in pairs))


@dataclass(frozen=True)
class Schedule:
    """The public part of a predispatch schedule."""

    time: datetime
    periods: Ints
    nodes: tuple[str, ...]
    price: Floats  # (period, node), $/MWh
    demand_mw: Floats  # (period, node), as forecast


@dataclass(frozen=True)
class Lakes:
    """The published state of every lake, and what national storage usually is at this season."""

    stored_mwh: Floats
    capacity_mwh: Floats
    inflow_mw: Floats
    usual_gwh: float
    usual_sd_gwh: float
    storage_mm3: Floats | None = None  # by place, if the clock follows the rivers
    season: Season = NO_SEASON


@dataclass(frozen=True)
class Earnings:
    """How the trader's own plants fared in one period."""

    period: int
    price: Floats
    output_mw: Floats
    revenue: Floats
    cost: Floats  # of running, and of any starts
    contracts: Floats  # the gain on the firm's, shared among its plants by capacity

    @property
    def profit(self) -> Floats:
        return profit(self.revenue, self.cost, self.contracts)


class Outlook(NamedTuple):
    """The parts of a `View` that have these names, for other periods."""

    periods: Ints
    demand_mw: Floats
    price: Floats
    scheduled_mw: Floats


@dataclass(frozen=True)
class View:
    """All that a trader knows. Arrays are (open period, own plant) unless they say otherwise."""

    name: str
    minute: int
    rules: Rules
    plants: Fleet  # with the costs of the first open period
    start: int  # the run's first period; those before it are the lead-in
    periods: Ints  # those still open, as consecutive half hours since 1970
    demand_mw: Floats  # by open period: the published forecast of national load
    available_mw: Floats  # as forecast: after outages, wind and sun
    price: Floats  # at each plant's node in the latest schedule for the period, or NaN
    scheduled_mw: Floats  # likewise
    schedules: Mapping[str, Schedule]  # the latest "long" and "short"
    lakes: Lakes
    fuel_costs: Mapping[str, float]  # by fuel: the least $/MWh at which anyone's plant runs on it
    filed: Stacks | None  # on a real case, the trader's real offers
    costs: Stacks | None  # and there, its costs, which differ by period
    charge_mwh: Floats | None  # by plant: a battery's, as scheduled for the first open period
    closed: Outlook | None  # if rebidding is off, as schedules then cover no open period
    _sold: Floats | None  # (under contract or a day ahead, open period, own plant)
    _standing: Standing
    _earned: tuple[int, Floats] | None  # the period, and the arrays of `Earnings`
    _key: int
    _by_period: Fleet | None

    @property
    def terms(self) -> Fleet:
        """`plants`, whose `cost` and `must_run_mw` have a first axis if they differ by period."""
        return self.plants if self._by_period is None else self._by_period

    @cached_property
    def cost(self) -> Floats:
        """$/MWh at no output and without water, as far as it is known."""
        return np.broadcast_to(self.terms.cost, self.price.shape)

    @cached_property
    def must_run_mw(self) -> Floats:
        return np.broadcast_to(self.terms.must_run_mw, self.price.shape)

    @cached_property
    def standing(self) -> Stacks:
        """The trader's offers, as (open period, own plant, band)."""
        return self._standing.window(int(self.periods[0]), len(self.periods))

    @cached_property
    def earnings(self) -> Earnings | None:
        """For the last period settled."""
        return self._earned and Earnings(self._earned[0], *self._earned[1])

    @property
    def day_ahead_mw(self) -> Floats:
        """What each plant has sold in the day-ahead market."""
        return np.zeros(self.price.shape) if self._sold is None else self._sold[1]

    @property
    def sold_mw(self) -> Floats:
        """By open period: what is sold forward, on which the next price gains it nothing."""
        return np.zeros(len(self.periods)) if self._sold is None else self._sold.sum(axis=(0, 2))

    @property
    def time(self) -> datetime:
        return local(self.minute)

    @property
    def labels(self) -> list[tuple[date, int]]:
        """The trading date and trading period of each open period."""
        return [label(period) for period in self.periods.tolist()]

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that belong to this trader and this moment alone."""
        return stream(self._key, "agent", self.minute)

    def offers(self, mw: ArrayLike, price: ArrayLike) -> Offers:
        """Make legal step offers from any bands, along the last axis.

        Prices are held between zero and the cap and rounded down to the tick. Bands are sorted,
        cut to capacity and rounded down, and those of equal price are merged. If there are too
        many, the dearest join at the highest of their prices.
        """
        return legal_offers(mw, price, self.plants.capacity_mw, self.rules)


def legal_offers(mw: ArrayLike, price: ArrayLike, capacity_mw: Floats, rules: Rules) -> Offers:
    """`View.offers`, for any plants of these capacities."""
    width, cap = np.maximum(np.asarray(mw, float), 0.0), rules.highest_price
    rounded = round_down(np.minimum(np.maximum(price, 0.0), cap), rules.price_tick)
    if (plants := len(capacity_mw)) > 1 and np.broadcast(width, rounded).shape == (plants,):
        raise ValueError(
            "the last axis is the band: give one band a plant as x[:, None], "
            "or the same bands for every plant as x[None, :]"
        )
    shape = np.broadcast(width, rounded, capacity_mw[:, None]).shape
    rounded = _spread(rounded, shape)
    if not _ascending(rounded):
        order = rounded.argsort(axis=-1, kind="stable")
        width = np.take_along_axis(_spread(width, shape), order, axis=-1)
        rounded = np.take_along_axis(rounded, order, axis=-1)
    if width.ndim < 3:  # the same in every period, and often as it was in the last call
        width = _spread(width, shape[-2:])
        width = _legal_once(width.tobytes(), capacity_mw.tobytes(), rules.mw_tick).copy()
    else:
        width = _legal(_spread(width, shape), capacity_mw, rules.mw_tick)
    width = merged(_spread(width, shape), rounded)
    if shape[-1] <= rules.bands:
        return Offers(width, rounded)
    packed = Stacks(width, rounded, np.zeros(shape)).packed()
    dearest = packed[..., rules.bands - 1 :]
    total, top = dearest.mw.sum(axis=-1), (dearest.price * (dearest.mw > 0)).max(axis=-1)
    packed.mw[..., rules.bands - 1], packed.price[..., rules.bands - 1] = total, top
    return Offers(packed.mw[..., : rules.bands], packed.price[..., : rules.bands])


def bare_view(**known: Any) -> View:
    """For code that is known to read only some of a view."""
    return View(**dict.fromkeys(View.__dataclass_fields__) | known)  # type: ignore[arg-type]


def whole(sent: Offers | None, user: str) -> Stacks:
    """The offers of a base strategy, for a `user` that needs them for all open periods."""
    if sent is None or sent.periods is not None:
        raise InputError(f"{user}: its base must offer for all open periods every time")
    return sent.stacks()


def _legal(width: Floats, capacity_mw: Floats, tick: float) -> Floats:
    return round_down(fill(width, capacity_mw), tick)


@lru_cache(maxsize=64)
def _legal_once(width: bytes, capacity_mw: bytes, tick: float) -> Floats:
    capacity = np.frombuffer(capacity_mw)
    return _legal(np.frombuffer(width).reshape(len(capacity), -1), capacity, tick)


def _ascending(price: Floats) -> bool:
    bands, flat = price.shape[-1], price.ravel()  # NumPy is slow along so short an axis
    falls = flat[1:] < flat[:-1]
    falls[bands - 1 :: bands] = False
    return not np.count_nonzero(falls)


def round_down(values: Floats, tick: float) -> Floats:
    """Down to a multiple of `tick`, forgiving rounding error. A tick of 0 changes nothing."""
    return np.floor(values / tick + 1e-4) / (1 / tick) if tick else values


def read_only(array: Any) -> Any:
    """The same array, which nobody can now write to."""
    array.setflags(write=False)
    return array


class Agent(Protocol):
    """An agent needs only this method. `hooks.Hooks` declares what else it may have."""

    def offer(self, view: View) -> Offers | None:
        """Called each period and after each schedule. None leaves the standing offers alone."""
