"""Clears reserve island by island while outages cut the grid in parts."""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, cast

import numpy as np

from marketsim.clearing.auction import Auctions, Engine, Outcome, Start, join, rows_of
from marketsim.clearing.batteries import BatteryArrays
from marketsim.clearing.engines import unproved_by
from marketsim.system.assets import ReserveMarket, System
from marketsim.system.islands import with_lines_open
from marketsim.system.values import Bools, Floats

if TYPE_CHECKING:
    from marketsim.clearing.compiled.engine import Compiled

MOST_KEPT = 16  # sets of open lines


class Separations:
    """An engine's islands are fixed, so each way of cutting the grid has an engine of its own.

    Outcomes keep the usual islands. Each has the reserve price of the part that holds its first
    node, and each plant has the price of its own part.
    """

    def __init__(self, system: System, make_engine: Callable[[System], Engine]) -> None:
        self.system = system
        self._make_engine = make_engine
        self.unproved = 0  # as counted by its own engines
        self._kept: dict[bytes, tuple[Engine, list[int]] | None] = {}
        self._usually_closed = (system.network.intact > 0).tobytes()

    def _arise(self, rating: Floats) -> bool:
        """Whether reserve's islands are not the usual ones in any row of these line ratings."""
        market = self.system.reserve
        if market is None:
            return False
        closed = rating > 0
        if closed.tobytes() == self._usually_closed * len(closed):
            return False
        distinct = {row.tobytes(): row for row in closed}
        return any(self._parted(market, row) for row in distinct.values())

    def clear(
        self,
        usual: Engine,
        auctions: Auctions,
        start: Start,
        batteries: BatteryArrays | None = None,
    ) -> Outcome:
        """With the `usual` engine wherever nothing is cut off.

        Given `batteries`, every engine must be the compiled one, which then steps through stores.
        """
        market = self.system.reserve
        if market is None or not self._arise(auctions.rating):
            return _clear(usual, auctions, start, batteries)
        closed = auctions.rating > 0
        outcomes = []
        first = 0
        for parted, rows in groupby(self._parted(market, row) for row in closed):
            end = first + len(list(rows))
            engine = parted[0] if parted else usual
            before = unproved_by(engine)
            part = batteries and batteries._replace(available_mw=batteries.available_mw[first:end])
            outcome = _clear(engine, rows_of(auctions, slice(first, end)), start, part)
            if parted:
                self.unproved += unproved_by(engine) - before
            if parted and outcome.reserve:
                reserve = replace(outcome.reserve, price=outcome.reserve.price[:, parted[1]])
                outcome = replace(outcome, reserve=reserve)
            outcomes.append(outcome)
            start = start.after(self.system, outcome.output_mw)
            first = end
        return join(outcomes)

    def _parted(self, market: ReserveMarket, closed: Bools) -> tuple[Engine, list[int]] | None:
        """The engine for these closed lines, and the place of each usual island among its own."""
        key = np.packbits(closed).tobytes()
        if key not in self._kept:
            if len(self._kept) >= MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = None
            parted = with_lines_open(self.system, market, closed)
            if parted is not market:
                places = [parted.reserves.islands.index(name) for name in market.reserves.islands]
                self._kept[key] = self._make_engine(replace(self.system, reserve=parted)), places
        return self._kept[key]


def _clear(
    engine: Engine, auctions: Auctions, start: Start, batteries: BatteryArrays | None
) -> Outcome:
    if batteries is None:
        return engine.clear(auctions, start)
    return cast("Compiled", engine).clear_within(auctions, start, batteries)
