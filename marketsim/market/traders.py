"""Calls the agents, and gathers what they send into one batch for the book."""

from dataclasses import fields

import numpy as np

from marketsim.market.agent import Agent, Offers, View
from marketsim.market.book import Book, Submissions
from marketsim.market.streams import stream
from marketsim.system.assets import System
from marketsim.system.errors import AgentError, InputError
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats, Ints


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

        self._repeated: list[tuple[tuple[int, ...], bytes]] | None = None
        self._newest = 0

    @property
    def name(self) -> str:
        return f"{self.firm} ({self.strategy})"

    def ask(self, view: View) -> tuple[Ints, Stacks] | None:
        """The periods that the agent offers for, and its offers as (period, plant, band)."""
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
            arrays = [np.asarray(a, dtype=float) for a in (offers.mw, offers.price, offers.slope)]
            if offers.periods is None:
                periods = self._unsent(periods, arrays)
            else:
                self._repeated = None
            bands = max(a.shape[-1] if a.ndim else 1 for a in arrays)
            stacks = Stacks.empty(len(periods), len(self.plants), max(bands, view.rules.bands))
            stacks[..., :bands] = Stacks(*arrays)
        except (TypeError, ValueError) as error:
            shape = f"({len(periods)} periods, {len(self.plants)} plants, bands)"
            raise self._error(view, f"returned offers that do not fit {shape}: {error}") from error
        if not all(np.isfinite(a).all() for a in arrays):
            raise self._error(view, "returned offers that hold NaN or infinity")
        return periods, stacks

    def _unsent(self, periods: Ints, arrays: list[Floats]) -> Ints:
        """An agent that repeats one stack for all periods has news only for the latest of them."""
        stack = (
            [(a.shape, a.tobytes()) for a in arrays] if all(a.ndim < 3 for a in arrays) else None
        )
        unsent = periods[periods > self._newest] if stack and stack == self._repeated else periods
        self._repeated, self._newest = stack, int(periods[-1])
        return unsent

    def _error(self, view: View, what: str) -> AgentError:
        return AgentError(f"at {view.time.isoformat()} the agent for {self.name} {what}")


def _distinct_integers(periods: np.ndarray) -> bool:
    whole = periods.ndim == 1 and periods.dtype.kind in "iu"
    return whole and len(np.unique(periods)) == len(periods)


def revisions(book: Book, minute: int, sent: list[tuple[Ints, Ints, Stacks]]) -> Submissions:
    """Those of the (plants, periods, offers) sent that differ from the standing offers."""
    bands = max([book.rules.bands, *(offers.mw.shape[-1] for _, _, offers in sent)])
    period = np.concatenate([np.repeat(periods, len(plants)) for plants, periods, _ in sent])
    plant = np.concatenate([np.tile(plants, len(periods)) for plants, periods, _ in sent])
    new, first = Stacks.empty(len(period), bands), 0
    for _, _, offers in sent:
        count, width = offers.mw[..., 0].size, offers.mw.shape[-1]
        new[first : first + count, :width] = offers.reshape(count, width)
        first += count
    # An unused band's price means nothing, so changing it is no revision.
    used = new.mw != 0
    new = Stacks(new.mw, new.price * used, new.slope * used)
    row = period - book.first_period
    inside = (row >= 0) & (row < book.length)
    flat = row * inside * len(book.capacity_mw) + plant
    old, own = book.submitted.reshape(-1, book.rules.bands), new[:, : book.rules.bands]
    differs = used.copy()
    differs[:, : book.rules.bands] = (
        (own.mw != old.mw.take(flat, axis=0))
        | (own.price != old.price.take(flat, axis=0))
        | (own.slope != old.slope.take(flat, axis=0))
    )
    changed = ~inside
    changed[np.flatnonzero(differs) // bands] = True
    return Submissions(minute, period, plant, new)[changed]
