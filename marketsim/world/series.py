"""Values over time: constant, seasonal, drawn or recorded.

A series has a column for each node, plant, line, lake or fuel. Times are minutes since 1970.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

import numpy as np

from marketsim.system.calendar import (
    DAY_MINUTES,
    PERIOD_MINUTES,
    STEP_MINUTES,
    STEPS_A_DAY,
    STEPS_A_PERIOD,
    month_of_year,
)
from marketsim.system.values import Floats, Ints

Quantity = Literal[
    "demand",  # MW by node, without the losses of the network's own lines
    "restored_load",  # MW by node: the part of its demand that undoes a metered cut
    "potential",  # MW by plant: what it could make if it were all in service
    "must_run",  # MW by plant
    "outage",  # MW by plant: what is out of service, as planned
    "line_outage",  # MW of forward capacity by line, likewise
    "inflow",  # MW by lake
    "inflow_cumecs",  # by place on a river chain
    "fuel_price",  # $/GJ by fuel, without carbon
    "carbon_price",  # $ a tonne, in the one column CARBON
    "cost",  # $/MWh by plant, in place of all that its fuel and upkeep cost
    "capacity",  # MW by plant: what has been built
    "line_capacity",  # MW of forward capacity by line, likewise
]
CARBON = "carbon"
WEEK_MINUTES = 7 * DAY_MINUTES
FOR_EVER = 2**40  # minutes: the edge of a value that has no end


class Series(Protocol):
    def at(self, minutes: Ints) -> Floats:
        """A new array of (time, column). The `minutes` rise, and are multiples of 5."""


@dataclass(frozen=True)
class Constant:
    values: Floats

    def at(self, minutes: Ints) -> Floats:
        return np.tile(self.values, (len(minutes), 1))


@dataclass(frozen=True)
class Seasonal:
    """Passes through a value for the middle of each month, January first."""

    by_month: Floats  # (month, column)

    def at(self, minutes: Ints) -> Floats:
        return np.array([self.now(minute) for minute in minutes.tolist()])

    def now(self, minute: int) -> Floats:
        return around(self.by_month, month_of_year(minute))


def around(values: Floats, at: float | Floats) -> Floats:
    """Interpolate round a cycle of values, one at each whole number."""
    below = np.intp(at // 1)
    low = values[below % len(values)]
    high = values[(below + 1) % len(values)]
    return np.asarray(low + (high - low) * (at % 1))


class Drawn(ABC):
    """A series that is made up from a seed, in whole UTC days of 5-minute steps."""

    @abstractmethod
    def days(self, day: int, count: int) -> Floats:
        """(step, column), for `count` days from the `day` since 1970."""

    def at(self, minutes: Ints) -> Floats:
        first = int(minutes[0]) // DAY_MINUTES
        last = int(minutes[-1]) // DAY_MINUTES
        values = self.days(first, last - first + 1)
        if len(values) == len(minutes):
            return values
        return values[minutes // STEP_MINUTES - first * STEPS_A_DAY]


def steps(first_period: int, periods: int) -> Ints:
    """The minute at which each 5-minute step of some periods starts."""
    return first_period * PERIOD_MINUTES + STEP_MINUTES * np.arange(periods * STEPS_A_PERIOD)


def period_means(by_step: Floats) -> Floats:
    """From (step, column) to (period, column). A value that holds all period is kept exactly."""
    by_period = by_step.reshape(len(by_step) // STEPS_A_PERIOD, STEPS_A_PERIOD, by_step.shape[1])
    first = by_period[:, :1]
    return np.asarray(first[:, 0] + (by_period - first).mean(axis=1))


@dataclass(frozen=True)
class Recorded:
    """Values that were given. Row k holds from `edges[k]` until `edges[k + 1]`.

    NaN is no value. Outside its edges it has none either, unless it `repeats`.
    """

    quantity: Quantity
    names: tuple[str, ...]  # by column, as the scenario spells them
    edges: Ints  # rising minutes, each a multiple of 5
    values: Floats  # (row, column)
    source: str = field(compare=False)  # as the user is told it, such as "Generation_MD"
    repeats: bool = False
    foreseen: bool = True  # False for history, whose prices are news as they start to hold

    @classmethod
    def regular(
        cls,
        quantity: Quantity,
        names: Iterable[str],
        first_minute: int,
        step_minutes: int,
        values: Floats,
        source: str,
    ) -> "Recorded":
        edges = first_minute + step_minutes * np.arange(len(values) + 1)
        return cls(quantity, tuple(names), edges, values, source)

    @property
    def start(self) -> int:
        return int(self.edges[0])

    @property
    def end(self) -> int:
        return int(self.edges[-1])

    def at(self, minutes: Ints) -> Floats:
        if self.repeats:
            minutes = self._brought_inside(minutes)
        row = np.searchsorted(self.edges, minutes, side="right") - 1
        values = self.values.take(row, axis=0, mode="clip")
        values[(row < 0) | (row >= len(self.values))] = np.nan
        return values

    def _brought_inside(self, minutes: Ints) -> Ints:
        """Earlier times repeat its first week and later ones its last, or a day if it is short."""
        length = self.end - self.start
        cycle = next((c for c in (WEEK_MINUTES, DAY_MINUTES) if c <= length), length)
        earlier = self.start + (minutes - self.start) % cycle
        later = self.end - cycle + (minutes - self.end) % cycle
        minutes = np.where(minutes < self.start, earlier, minutes)
        return np.where(minutes >= self.end, later, minutes)

    def covered(self, start: int, end: int) -> Floats:
        """By column: the share of the time from `start` until `end` for which it has a value."""
        minutes = np.diff(np.clip(self.edges, start, end))
        return np.asarray(minutes @ ~np.isnan(self.values) / (end - start))

    def frozen(self, minute: int) -> "Recorded":
        """As if its values at `minute` held for ever."""
        edges = np.array([-FOR_EVER, FOR_EVER])
        return replace(self, edges=edges, values=self.at(np.array([minute])), repeats=False)


@dataclass(frozen=True, kw_only=True)
class Given(Recorded):
    """A user's own series. It reaches beyond its table, so it remembers what that covers."""

    span: tuple[int, int]  # minutes
    place: str  # the table, to start a message with


class Sloped(Recorded):
    """Half-hourly values as a 5-minute path.

    Each period has a slope that keeps its mean, and never overshoots its neighbours.
    """

    def at(self, minutes: Ints) -> Floats:
        mean = super().at(minutes)
        behind = np.nan_to_num(mean - super().at(minutes - PERIOD_MINUTES))
        ahead = np.nan_to_num(super().at(minutes + PERIOD_MINUTES) - mean)
        slope = np.clip(0, np.minimum(behind, ahead), np.maximum(behind, ahead))
        step = minutes % PERIOD_MINUTES // STEP_MINUTES
        from_middle = (step + 0.5) / STEPS_A_PERIOD - 0.5
        return np.asarray(mean + slope * from_middle[:, None])


class Layered:
    """A series with records laid over it. Where several have a value, the last one wins."""

    def __init__(
        self, base: Series, names: Sequence[str], records: Iterable[Recorded] = ()
    ) -> None:
        """`names` are the base's columns. A record's columns for anything else are passed over."""
        self.base = base
        self._width = len(names)
        self._layers: list[tuple[Recorded, list[int], list[int]]] = []
        self.lay(names, records)

    def lay(self, names: Sequence[str], records: Iterable[Recorded]) -> None:
        """Add records on top. Each of our columns takes theirs of that name, if they have one."""
        for record in records:
            column = {name: k for k, name in enumerate(record.names)}
            ours = [k for k, name in enumerate(names) if name in column]
            theirs = [column[names[k]] for k in ours]
            if ours:
                self._layers.append((record, theirs, ours))

    @property
    def records(self) -> list[Recorded]:
        return [record for record, _, _ in self._layers]

    def recorded(self, minutes: Ints, now: int = FOR_EVER) -> Floats:
        """The records alone, with NaN where none has a value."""
        values = np.full((len(minutes), self._width), np.nan)
        for record, theirs, ours in self._layers:
            known = minutes if record.foreseen else np.minimum(minutes, now)
            given = record.at(known)[:, theirs]
            values[:, ours] = np.where(np.isnan(given), values[:, ours], given)
        return values

    def at(self, minutes: Ints, now: int = FOR_EVER) -> Floats:
        """As it turns out, or as it is expected `now`."""
        if not self._layers:
            return self.base.at(minutes)
        values = self.recorded(minutes, now)
        gaps = np.isnan(values)
        if gaps.any():
            values[gaps] = self.base.at(minutes)[gaps]
        return values
