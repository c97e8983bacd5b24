"""Calls the agents, and gathers what they send into one batch for the book."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from marketsim.market.agent import Agent, Offers, View
from marketsim.market.book import Book, Submissions
from marketsim.market.streams import stream
from marketsim.system.assets import System
from marketsim.system.errors import AgentError, InputError
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats, Ints


class Sent(NamedTuple):
    plants: Ints
    periods: Ints
    table: Floats  # (mw, price and slope; period; plant; band)


class Trader:
    """An agent and the plants that it offers."""

    def __init__(
        self, firm: str, strategy: str, agent: Agent, plants: Ints, system: System, seed: int
    ) -> None:
        self.firm, self.strategy, self.agent, self.plants = firm, strategy, agent, plants
        self.fleet = system.fleet.subset(plants)
        for field in fields(self.fleet):
            if isinstance(array := getattr(self.fleet, field.name), np.ndarray):
                array.flags.writeable = False
        # A key rather than the seed, from which an agent could work out the future.
        self.key = int(stream(seed, f"agent/{min(self.fleet.names)}", 0).integers(2**63))

        self._fingerprint: object = None
        self._repeated = np.zeros(0)
        self._newest = 0

    @property
    def name(self) -> str:
        return f"{self.firm} ({self.strategy})"

    def ask(self, view: View) -> Sent | None:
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
            fingerprint = offers.fingerprint()
            if fingerprint is None:
                table = self._table(view, offers, len(periods))
            else:
                if fingerprint == self._fingerprint:  # only the latest periods have yet to get it
                    periods = periods[max(self._newest + 1 - int(periods[0]), 0) :]
                else:
                    self._repeated = self._table(view, offers, 1)
                table = self._repeated.repeat(len(periods), axis=1)
        except (TypeError, ValueError) as error:
            shape = f"({len(periods)} periods, {len(self.plants)} plants, bands)"
            raise self._error(view, f"returned offers that do not fit {shape}: {error}") from error
        self._fingerprint, self._newest = fingerprint, int(view.periods[-1])
        return Sent(self.plants, periods.astype(np.intp, copy=False), table)

    def _table(self, view: View, offers: Offers, periods: int) -> Floats:
        arrays = offers.arrays()
        bands = max([array.shape[-1] if array.ndim else 1 for array in arrays])
        table = np.zeros((3, periods, len(self.plants), max(bands, view.rules.bands)))
        table[0, ..., :bands], table[1, ..., :bands], table[2, ..., :bands] = arrays
        if np.count_nonzero(np.isfinite(table)) < table.size:
            raise self._error(view, "returned offers that hold NaN or infinity")
        # An unused band's price means nothing, so changing it is no revision.
        table[1:] *= (table[0] != 0).astype(float)
        return table

    def _error(self, view: View, what: str) -> AgentError:
        return AgentError(f"at {view.time.isoformat()} the agent for {self.name} {what}")


def _distinct_integers(periods: np.ndarray) -> bool:
    whole = periods.ndim == 1 and periods.dtype.kind in "iu"
    return whole and len(np.unique(periods)) == len(periods)


def revisions(book: Book, minute: int, sent: list[Sent]) -> Submissions:
    """Those of the offers sent that differ from the standing offers."""
    _, length, plants, bands = book.table.shape
    widest = max([one.table.shape[-1] for one in sent])
    new = np.concatenate([_flat(one.table, widest) for one in sent], axis=1)
    cell = np.concatenate([one.periods[:, None] * plants + one.plants for one in sent], axis=None)
    at = cell - book.first_period * plants
    old = _flat(book.table.reshape(3, -1, bands).take(at, axis=1, mode="clip"), widest)
    differs = new != old
    changed = (at < 0) | (at >= length * plants)
    changed[(differs[0] | differs[1] | differs[2]).ravel().nonzero()[0] // widest] = True
    (chosen,) = changed.nonzero()
    period, plant = np.divmod(cell[chosen], plants)
    return Submissions(minute, period, plant, Stacks(*new.take(chosen, axis=1)))


def _flat(table: Floats, bands: int) -> Floats:
    """A row for each offer, with unused bands added to make up `bands`."""
    flat = table.reshape(3, -1, table.shape[-1])
    extra = bands - table.shape[-1]
    return np.pad(flat, ((0, 0), (0, 0), (0, extra))) if extra else flat
