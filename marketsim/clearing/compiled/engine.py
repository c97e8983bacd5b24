"""The market model on the compiled solver. What that cannot prove goes to HiGHS or Clarabel."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from marketsim.clearing.auction import Auctions, Outcome, Start, rows_of
from marketsim.clearing.compiled.algebra import Matrix, Programme
from marketsim.clearing.compiled.auctions import (
    BURNING,
    FAILED,
    Found,
    Given,
    Layout,
    Past,
    Solver,
    clearing_engine,
)
from marketsim.clearing.compiled.choice import Ties
from marketsim.clearing.compiled.jit import bind
from marketsim.clearing.compiled.simplex import COLUMN_BITS, State
from marketsim.clearing.model import Model
from marketsim.clearing.programme import Numbers
from marketsim.system.errors import InputError
from marketsim.system.values import Floats
from marketsim.system.water import Water

WHY = {FAILED: "failed the check", BURNING: "needed a mixed-integer solve"}
NONE, NO_ROWS = np.zeros(0), np.zeros((0, 0))
NO_SOLUTIONS, FLOAT, IN_SERVICE = (NO_ROWS, NO_ROWS), np.dtype(float), np.ones(1).tobytes()


class Compiled:
    def __init__(self, model: Model) -> None:
        self.model, system, (rows, columns) = model, model.system, model.matrix.shape
        if columns > COLUMN_BITS:
            raise InputError(
                f"the compiled engine takes at most {COLUMN_BITS:,} bands and segments"
            )
        self.handed_over: Counter[str] = Counter()  # auctions, by reason
        fleet = system.fleet
        layout = Layout(
            model.demand.shed.start,
            model.demand.bids.start,
            model.surplus.columns.start,
            model.block_share,
            model.grid.columns.start + model.grid.first,
            fleet.node,
            system.bid_node,
            fleet.ramp_up_mw_per_hour,
            fleet.ramp_down_mw_per_hour,
            fleet.lake,
            fleet.lake_share,
            system.lake_capacity_mwh,
        )
        self.solver = Solver(
            Matrix.of(model.matrix),
            Programme._make([*np.zeros((5, columns)), np.zeros(rows)]),
            State.cold(rows, columns),
            Ties.of(model.ties, rows),
            Layout._make(np.array(part) if np.ndim(part) else part for part in layout),
        )
        self._intact: tuple[Floats, Floats] | None = None
        self._kernel: Callable[..., tuple[int, int]] | None = None
        nodes, plants, lines = model.nodes, len(fleet), len(system.network.lines)
        bids = len(system.bids)
        self._widths = (nodes, plants, bids, nodes, nodes, lines, lines, plants, plants, nodes)
        self._shape, self._by_lake = (rows, columns), (len(system.lakes),)
        self._bands = model.demand.shed.start // max(plants, 1)

    def clear(self, auctions: Auctions, start: Start) -> Outcome:
        """A run of auctions, each of which ramps from the last and draws on the same lakes."""
        return self._clear(auctions, start, True)

    def clear_each(self, auctions: Auctions, start: Start) -> Outcome:
        """A batch of separate markets, all from the same start."""
        return self._clear(auctions, start, False)

    def forget(self) -> None:
        """Make the next solve a cold one."""
        self.solver = self.solver._replace(state=State.cold(*self.model.matrix.shape))

    def _clear(self, auctions: Auctions, start: Start, linked: bool) -> Outcome:
        count, reserve = len(auctions.demand_mw), self.model.reserve
        given, past = self._inputs(auctions, start, linked)
        rows, columns = self._shape
        arrays = [np.empty((count, width)) for width in self._widths]
        solutions = (
            (np.zeros((count, columns)), np.zeros((count, rows))) if reserve else NO_SOLUTIONS
        )
        found = Found._make([*arrays, np.empty(count), *solutions])
        if not self._kernel:
            self._kernel = bind(clearing_engine, self.solver, given, past, found, 0)
        others, t = {}, -1
        while t + 1 < count:
            t, verdict = self._kernel(self.solver, given, past, found, t + 1)
            if t < count:
                self.handed_over[WHY[verdict]] += 1
                others[t] = self._hand_over(auctions, t, past, found)
        cleared = reserve.read(found.x, found.dual) if reserve else None
        for t, other in others.items() if reserve else ():
            for name, array in vars(cleared).items():
                array[t] = getattr(other.reserve, name)[0]
        return Outcome(*found[:-2], reserve=cleared)

    def _inputs(self, auctions: Auctions, start: Start, linked: bool) -> tuple[Given, Past]:
        """Compiled code checks neither the type of an array nor its indices, so this does."""
        offers, bids, water, count = auctions.offers, auctions.bids, start.water, len(auctions)
        nodes, plants, buyers, _, _, lines = self._widths[:6]
        by_band, by_bid, by_lake = (count, plants, self._bands), (count, buyers), self._by_lake
        minimum, output = auctions.minimum_mw, start.output_mw
        given = Given(
            _plain(auctions.demand_mw, (count, nodes)),
            _plain(offers.mw, by_band),
            _plain(offers.price, by_band),
            _plain(offers.slope, by_band),
            _plain(bids.mw, by_bid),
            _plain(bids.price, by_bid),
            _plain(bids.slope, by_bid),
            NO_ROWS if minimum is None else _plain(minimum, (count, plants)),
            *self._standing(auctions, _plain(auctions.rating, (count, lines))),
        )
        return given, Past(
            float(start.hours),
            linked,
            np.full(plants, np.nan) if output is None else _plain(output, (plants,)).copy(),
            _plain(water.stored_mwh, by_lake).copy() if water else NONE,
            _plain(water.inflow_mw, by_lake) if water else NONE,
        )

    def _standing(self, auctions: Auctions, rating: Floats) -> tuple[Floats, Floats]:
        """The numbers that the kernel does not fill in. Mostly they are the same for all."""
        if self.model.reserve or rating.tobytes() != IN_SERVICE * rating.size:
            return _stacked(self.model.numbers(auctions))
        if self._intact is None:
            numbers, rhs = _stacked(self.model.numbers(auctions))
            self._intact = numbers[:1].copy(), rhs[:1].copy()
        return self._intact

    def _hand_over(self, auctions: Auctions, t: int, past: Past, found: Found) -> Outcome:
        system, one = self.model.system, rows_of(auctions, slice(t, t + 1))
        last = None if np.isnan(past.output_mw).any() else past.output_mw
        water = Water(past.stored_mwh, past.inflow_mw) if len(past.stored_mwh) else None
        outcome = self.model.clear(one, Start(past.hours, last, water))
        for name in Found._fields[:-2]:
            getattr(found, name)[t] = getattr(outcome, name)[0]
        if past.linked:
            past.output_mw[:] = outcome.output_mw[0]
            if water:
                water, _ = water.after(system, outcome.output_mw, past.hours)
                past.stored_mwh[:] = water.stored_mwh
        return outcome


def _stacked(numbers: Numbers) -> tuple[Floats, Floats]:
    fields = [getattr(numbers, name) for name in Programme._fields[:-1]]
    return np.stack(fields, axis=1), numbers.rhs


def _plain(array: Floats, shape: tuple[int, ...]) -> Floats:
    if array.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, not {array.shape}")
    return np.ascontiguousarray(array, FLOAT)
