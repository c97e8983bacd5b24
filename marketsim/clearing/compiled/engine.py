"""The market model on the compiled solver. What that cannot prove goes to HiGHS or Clarabel."""

from collections import Counter

import numpy as np

from marketsim.clearing.auction import Auctions, Outcome, Start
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
from marketsim.clearing.compiled.simplex import COLUMN_BITS, State
from marketsim.clearing.model import Model
from marketsim.clearing.programme import Numbers
from marketsim.system.errors import InputError
from marketsim.system.values import Floats
from marketsim.system.water import Water

WHY = {FAILED: "failed the check", BURNING: "needed a mixed-integer solve"}
NONE, NO_ROWS = np.zeros(0), np.zeros((0, 0))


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
        offers, bids, water, reserve = (
            auctions.offers,
            auctions.bids,
            start.water,
            self.model.reserve,
        )
        minimum = NO_ROWS if auctions.minimum_mw is None else auctions.minimum_mw
        arrays = (auctions.demand_mw, *vars(offers).values(), *vars(bids).values(), minimum)
        self._check_shapes(auctions, start)
        given = Given(*map(_plain, (*arrays, *self._standing(auctions))))
        plants = offers.mw.shape[1]
        past = Past(
            float(start.hours),
            linked,
            np.full(plants, np.nan)
            if start.output_mw is None
            else np.array(start.output_mw, float),
            np.array(water.stored_mwh, float) if water else NONE,
            _plain(water.inflow_mw) if water else NONE,
        )
        found = self._blank(auctions)
        outcome = Outcome(*found[:-2], reserve=None)
        others, t = {}, -1
        while t + 1 < len(auctions):
            t, verdict = clearing_engine(self.solver, given, past, found, t + 1)
            if t < len(auctions):
                self.handed_over[WHY[verdict]] += 1
                others[t] = self._hand_over(auctions, t, past, found)
        np.add(found.price, 0.0, out=found.price)  # no negative zeros
        if reserve:
            outcome = Outcome(*found[:-2], reserve=reserve.read(found.x, found.dual))
            for t, other in others.items():
                for name, array in vars(outcome.reserve).items():
                    array[t] = getattr(other.reserve, name)[0]
        return outcome

    def _check_shapes(self, auctions: Auctions, start: Start) -> None:
        """Compiled code does not check its indices."""
        system, count = self.model.system, len(auctions)
        plants, lakes = len(system.plants), (len(system.lakes),)
        offers = (count, plants, self.model.demand.shed.start // max(plants, 1))
        wanted = [
            (auctions.demand_mw, (count, self.model.nodes)),
            (auctions.rating, (count, len(system.network.lines))),
            *((array, offers) for array in vars(auctions.offers).values()),
            *((array, (count, len(system.bids))) for array in vars(auctions.bids).values()),
            (auctions.minimum_mw, offers[:2]),
            (start.output_mw, (plants,)),
            *((array, lakes) for array in (vars(start.water).values() if start.water else ())),
        ]
        for array, shape in wanted:
            if array is not None and array.shape != shape:
                raise ValueError(f"expected an array of shape {shape}, not {array.shape}")

    def _standing(self, auctions: Auctions) -> tuple[Floats, Floats]:
        """The numbers that the kernel does not fill in. Mostly they are the same for all."""
        if self.model.reserve or auctions.rating.min(initial=1) < 1:
            return _stacked(self.model.numbers(auctions))
        if self._intact is None:
            numbers, rhs = _stacked(self.model.numbers(auctions))
            self._intact = numbers[:1].copy(), rhs[:1].copy()
        return self._intact

    def _blank(self, auctions: Auctions) -> Found:
        count, (rows, columns) = len(auctions), self.model.matrix.shape
        nodes, lines = self.model.nodes, auctions.rating.shape[1]
        plants, bids = auctions.offers.mw.shape[1], auctions.bids.mw.shape[1]
        widths = (nodes, plants, bids, nodes, nodes, lines, lines, plants, plants, nodes)
        whole = count if self.model.reserve else 0
        rest = np.empty(count), np.zeros((whole, columns)), np.zeros((whole, rows))
        return Found._make([*[np.empty((count, width)) for width in widths], *rest])

    def _hand_over(self, auctions: Auctions, t: int, past: Past, found: Found) -> Outcome:
        system, at = self.model.system, slice(t, t + 1)
        minimum = None if auctions.minimum_mw is None else auctions.minimum_mw[at]
        one = Auctions(
            auctions.demand_mw[at],
            auctions.offers[at],
            auctions.bids[at],
            auctions.rating[at],
            minimum,
        )
        last = None if np.isnan(past.output_mw).any() else past.output_mw
        water = Water(past.stored_mwh, past.inflow_mw) if len(past.stored_mwh) else None
        outcome = self.model.clear(one, Start(past.hours, last, water))
        for name in Found._fields[:-2]:
            getattr(found, name)[t] = getattr(outcome, name)[0]
        if past.linked:
            past.output_mw[:] = outcome.output_mw[0]
            if water:
                past.stored_mwh[:] = water.after(system, outcome.output_mw, past.hours)[
                    0
                ].stored_mwh
        return outcome


def _stacked(numbers: Numbers) -> tuple[Floats, Floats]:
    fields = [getattr(numbers, name) for name in Programme._fields[:-1]]
    return np.stack(fields, axis=1), numbers.rhs


def _plain(array: Floats) -> Floats:
    """Any other kind of array would make numba compile again."""
    return (
        array if array.flags.carray and array.dtype == float else np.array(array, float, order="C")
    )
