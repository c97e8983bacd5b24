"""Calls the agents, and gathers what they send into one batch for the book."""

import math
from dataclasses import dataclass, fields, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from marketsim.market.agent import Agent, Offers, Schedule, View
from marketsim.market.book import Book, Submissions
from marketsim.market.hooks import quiet, steady
from marketsim.market.standing import Standing
from marketsim.system.assets import Fleet, System
from marketsim.system.errors import AgentError, InputError
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats, Ints
from marketsim.world.streams import stream


class Sent(NamedTuple):
    plants: Ints
    periods: Ints
    table: Floats  # (mw, price and slope; period; plant; band)


@dataclass
class Lull:
    """A trader's promise of `Quiet`, and how far it has been kept."""

    schedule: datetime  # when the long schedule that its agent last saw was run
    end_period: int
    later: Floats  # (mw, price and slope; one period; plant; band)
    next_period: int  # the first for which nothing has been sent


class Trader:
    """An agent and the plants that it offers."""

    def __init__(
        self, firm: str, strategy: str, agent: Agent, plants: Ints, system: System, seed: int
    ) -> None:
        self.firm, self.strategy, self.agent, self.plants = firm, strategy, agent, plants
        self.fleet = _locked(system.fleet.subset(plants))  # as it is in the first open period
        self.by_period: Fleet | None = None  # if its costs or must-run output differ after that
        # A key rather than the seed, from which an agent could work out the future.
        self.key = int(stream(seed, f"agent/{min(self.fleet.names)}", 0).integers(2**63))

        self._same_until = 0.0  # the minute before which its agent is sure to repeat itself
        self._lull: Lull | None = None
        self._sent: tuple[object, Standing] | None = None  # its last offers for all open periods
        self._standing: Standing | None = None  # None when only the book knows

    @property
    def name(self) -> str:
        return f"{self.firm} ({self.strategy})"

    def learn(self, cost: Floats, must_run_mw: Floats) -> None:
        """Both are (open period, own plant), or have one row for all periods."""
        fleet = self.fleet
        constant = (cost == cost[0]).all() and (must_run_mw == must_run_mw[0]).all()
        known = (cost[0] == fleet.cost).all() and (must_run_mw[0] == fleet.must_run_mw).all()
        if constant and known and self.by_period is None:
            return
        by_period = _locked(replace(fleet, cost=cost, must_run_mw=must_run_mw))
        self.fleet = by_period.in_period(0)
        self.by_period = None if constant else by_period
        self.ask_again()

    def ask_again(self) -> None:
        """Something has changed that a steady agent takes for granted."""
        self.fleet = replace(self.fleet)  # agents keep their offers for as long as this object
        self._same_until = 0.0
        self._lull = None

    def standing(self, book: Book) -> Standing:
        if self._standing is None:
            rows = np.arange(book.first_period, book.end_period)
            own = book.table.take(self.plants, axis=2).take(rows % book.length, axis=1)
            own.setflags(write=False)
            self._standing = Standing(book.first_period, book.end_period, own)
        return self._standing

    def forget(self, plants: Ints) -> None:
        """What was sent for these plants may not be what stands."""
        if np.isin(plants, self.plants).any():
            self._standing = None
            self._lull = None

    def repeats(self, minute: int, first_open: int, long: Schedule | None) -> bool:
        """If so, `again` gives what `ask` would, and saves making a view."""
        lull = self._lull
        if lull and long and long.time == lull.schedule and first_open < lull.end_period:
            return True
        return minute < self._same_until

    def again(self, periods: Ints) -> Sent:
        """An agent that repeats itself has news only for the periods that have since opened."""
        if lull := self._lull:
            opened = periods[max(lull.next_period - int(periods[0]), 0) :]
            lull.next_period = int(periods[-1]) + 1
            self._sent = self._standing = None
            return self._for_each(opened, lull.later)
        assert self._sent
        first, (fingerprint, before) = int(periods[0]), self._sent
        self._sent = fingerprint, Standing(first, first + len(periods), before.table)
        self._standing = self._sent[1] if self._standing is before else None
        return self._for_each(periods[max(before.end - first, 0) :], before.table)

    def _for_each(self, periods: Ints, stack: Floats) -> Sent:
        count = len(periods)
        return Sent(self.plants, periods, stack if count == 1 else stack.repeat(count, axis=1))

    def ask(self, view: View) -> Sent | None:
        self._lull = None
        try:
            offers = self.agent.offer(view)
        except InputError:
            raise
        except Exception as error:
            raise self._error(view, f"raised {type(error).__name__}: {error}") from error
        if offers is None:
            return None
        if not isinstance(offers, Offers):
            raise self._error(view, f"returned a {type(offers).__name__}, not Offers or None")
        periods = view.periods if offers.periods is None else np.atleast_1d(offers.periods)
        if not len(periods):
            return None
        if offers.periods is not None and not _distinct_integers(periods):
            raise self._error(view, "returned periods that are not distinct whole numbers")
        try:
            if offers.periods is None:
                return self._for_all(view, offers)
            table = self._table(view, offers, len(periods))
        except (TypeError, ValueError) as error:
            shape = f"({len(periods)} periods, {len(self.plants)} plants, bands)"
            raise self._error(view, f"returned offers that do not fit {shape}: {error}") from error
        self._sent = self._standing = None
        return Sent(self.plants, periods.astype(np.intp), table)

    def _for_all(self, view: View, offers: Offers) -> Sent:
        """Offers for all open periods stand just as they are sent, unless the book objects."""
        periods, fingerprint = view.periods, offers.fingerprint()
        if fingerprint and (strategy := steady(self.agent)) and not strategy.reads_schedules:
            every = strategy.minutes
            self._same_until = (view.minute // every + 1) * every if every else math.inf
        if fingerprint and self._sent and fingerprint == self._sent[0]:
            return self.again(periods)
        table = self._table(view, offers, 1 if fingerprint else len(periods))
        first, before, stands = int(periods[0]), self._standing, table.shape[-1] == view.rules.bands
        self._sent = fingerprint, Standing(first, first + len(periods), table)
        self._standing = self._sent[1] if stands else None
        if fingerprint:
            return self._for_each(periods, table)
        self._lull = self._promised_lull(view)
        if stands and before:
            rows = before.differs(first, table)
            periods, table = rows + first, table.take(rows, axis=1)
        return Sent(self.plants, periods, table)

    def _promised_lull(self, view: View) -> Lull | None:
        promise = quiet(self.agent, view)
        long = view.schedules.get("long")
        if promise is None or long is None:
            return None
        later = self._table(view, Offers(**vars(promise.later)), 1)
        return Lull(long.time, promise.end_period, later, int(view.periods[-1]) + 1)

    def _table(self, view: View, offers: Offers, periods: int) -> Floats:
        mw, price, slope = arrays = offers.arrays()
        bands = max([array.shape[-1] if array.ndim else 1 for array in arrays])
        table = np.zeros((3, periods, len(self.plants), max(bands, view.rules.bands)))
        table[0, ..., :bands], table[1, ..., :bands] = mw, price
        given = table[:2]  # most offers have no slopes to check
        if slope.ndim or slope:
            table[2, ..., :bands], given = slope, table
        if np.count_nonzero(np.isfinite(given)) < given.size:
            raise self._error(view, "returned offers that hold NaN or infinity")
        # An unused band's price means nothing, so changing it is no revision.
        given[1:] *= (given[0] != 0).astype(float)
        table.setflags(write=False)
        return table

    def _error(self, view: View, what: str) -> AgentError:
        return AgentError(f"at {view.time.isoformat()} the agent for {self.name} {what}")


def _locked(fleet: Fleet) -> Fleet:
    for field in fields(fleet):
        if isinstance(array := getattr(fleet, field.name), np.ndarray):
            array.flags.writeable = False
    return fleet


def _distinct_integers(periods: np.ndarray) -> bool:
    whole = periods.ndim == 1 and periods.dtype.kind in "iu"
    return whole and len(set(periods.tolist())) == len(periods)


def revisions(book: Book, minute: int, sent: list[Sent]) -> Submissions:
    """Those of the offers sent that differ from the standing offers."""
    _, length, plants, bands = book.table.shape
    widest = max([one.table.shape[-1] for one in sent])
    new = np.concatenate([_flat(one.table, widest) for one in sent], axis=1)
    cell = np.concatenate([_cells(one, plants) for one in sent], axis=None)
    old = _flat(book.table.reshape(3, -1, bands).take(cell % (length * plants), axis=1), widest)
    differs = new != old
    changed = (cell < book.first_period * plants) | (cell >= book.end_period * plants)
    changed[(differs[0] | differs[1] | differs[2]).ravel().nonzero()[0] // widest] = True
    (chosen,) = changed.nonzero()
    period, plant = np.divmod(cell[chosen], plants)
    return Submissions(minute, period, plant, Stacks.of(new.take(chosen, axis=1)))


def _cells(sent: Sent, plants: int) -> Ints:
    """A number for each (period, plant), counted as the book lays them out."""
    if len(sent.periods) == 1:
        return sent.plants + int(sent.periods[0]) * plants
    return sent.periods[:, None] * plants + sent.plants


def _flat(table: Floats, bands: int) -> Floats:
    """A row for each offer, with unused bands added to make up `bands`."""
    flat, extra = table.reshape(3, -1, table.shape[-1]), bands - table.shape[-1]
    return np.pad(flat, ((0, 0), (0, 0), (0, extra))) if extra else flat
