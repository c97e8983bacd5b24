"""The market model on the compiled solver. What that cannot prove goes to HiGHS or Clarabel."""

import operator
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from marketsim.clearing.auction import Auctions, Outcome, ReserveOutcome, Start, join, rows_of
from marketsim.clearing.batteries import BatteryArrays
from marketsim.clearing.compiled.algebra import Matrix, Programme
from marketsim.clearing.compiled.auctions import (
    AuctionArrays,
    Layout,
    OutcomeArrays,
    Solver,
    StartArrays,
    clearing_engine,
)
from marketsim.clearing.compiled.choice import Ties
from marketsim.clearing.compiled.jit import bind
from marketsim.clearing.compiled.physical import Search
from marketsim.clearing.compiled.reserve import ReserveLayout
from marketsim.clearing.compiled.simplex import COLUMN_BITS, State
from marketsim.clearing.model import Model
from marketsim.clearing.parts.reserve import SimpleReserve
from marketsim.system.errors import InputError
from marketsim.system.reserve import PRODUCTS
from marketsim.system.values import Floats, Ints
from marketsim.system.water import Water

FAILED = "failed the check"
NO_ROWS = np.zeros((0, 0))
NO_BATTERIES = BatteryArrays.none()
ALL_ALIKE = np.zeros(0, np.intp)
FLOAT = np.dtype(float)
MOST_KEPT = 64  # sets of line ratings whose numbers are kept


class Compiled:
    name = "compiled"

    def __init__(self, model: Model) -> None:
        self.model = model
        system = model.system
        (rows, columns) = model.matrix.shape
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
            Ties.of(model.ties.twin, model.ties.loss, model.ties.price_rows, rows),
            Layout._make(np.array(part) if np.ndim(part) else part for part in layout),
            Search.of(model.physical),
            _reserve_layout(model.reserve),
        )
        self._kept: dict[bytes, tuple[Floats, Floats]] = {}
        self._kernel: Callable[..., int] | None = None
        nodes = model.nodes
        plants = len(fleet)
        lines = len(system.network.lines)
        bids = len(system.bids)
        self._widths = (nodes, plants, bids, nodes, nodes, lines, lines, plants, plants, nodes)
        held = plants * len(PRODUCTS) if model.reserve else 0
        self._reserve_widths = (len(self.solver.reserve.price_rows), held)
        self._by_lake = (len(system.lakes),)
        self._bands = model.demand.shed.start // max(plants, 1)

    @property
    def unproved(self) -> int:
        """How many auctions' loss segments have been chosen with no proof of least cost."""
        return int(self.solver.search.status["unproved"][0]) + self.model.unproved

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kernel": None, "_kept": {}}

    def clear(self, auctions: Auctions, start: Start) -> Outcome:
        """A run of auctions, each of which ramps from the last and draws on the same lakes."""
        return self._clear(auctions, *self._arrays(auctions, start, True))

    def clear_within(self, auctions: Auctions, start: Start, batteries: BatteryArrays) -> Outcome:
        """`clear`, doing before each auction what the steppers of pooled lakes and batteries do.

        So it cuts the auctions' offers, writes batteries' bids, and moves their charge, in place.
        """
        inputs, state, outputs = self._arrays(auctions, start, True)
        written = (inputs.offer_mw, inputs.bid_mw, inputs.bid_price)
        given = (auctions.offers.mw, auctions.bids.mw, auctions.bids.price)
        if not all(map(operator.is_, written, given)):
            raise ValueError("offers and bids that are changed in place must be contiguous floats")
        if len(batteries.plant):
            available_mw = _plain(batteries.available_mw, inputs.offer_mw.shape[:2])
            batteries = batteries._replace(available_mw=available_mw)
        state = state._replace(cut_to_water=self.model.reserve is not None)
        return self._clear(auctions, inputs, state, outputs, batteries)

    def clear_each(self, auctions: Auctions, start: Start) -> Outcome:
        """A batch of separate markets. The start's arrays are one for all, or a row for each."""
        return self._clear(auctions, *self._arrays(auctions, start, False))

    def repeating(self, auctions: Auctions, start: Start) -> tuple[Callable[[], None], Outcome]:
        """`clear_each`, for a caller who changes the arrays in place and clears again and again.

        Each call of the function returned writes over the outcome returned. There is no reserve.
        """
        inputs, state, outputs = self._arrays(auctions, start, False)
        rating = auctions.rating.tobytes()

        def again() -> None:
            nonlocal inputs, rating
            if auctions.rating.tobytes() != rating:
                rating = auctions.rating.tobytes()
                numbers, rhs, rated = self._standing(auctions)
                inputs = inputs._replace(numbers=numbers, rhs=rhs, rated=rated)
            self._solve(auctions, inputs, state, outputs, NO_BATTERIES)

        return again, Outcome(*outputs[:-2])

    def forget(self) -> None:
        """Make the next solve a cold one."""
        self.solver = self.solver._replace(state=State.cold(*self.model.matrix.shape))

    def _clear(
        self,
        auctions: Auctions,
        inputs: AuctionArrays,
        state: StartArrays,
        outputs: OutcomeArrays,
        batteries: BatteryArrays = NO_BATTERIES,
    ) -> Outcome:
        self._solve(auctions, inputs, state, outputs, batteries)
        reserve = self.model.reserve
        if not reserve:
            return Outcome(*outputs[:-2])
        price = outputs.reserve_price.reshape(len(auctions), -1, len(PRODUCTS))
        mw = outputs.reserve_mw.reshape(len(auctions), -1, len(PRODUCTS))
        cleared = ReserveOutcome(price, price.take(reserve.plant_island, axis=1), mw)
        return Outcome(*outputs[:-2], reserve=cleared)

    def _solve(
        self,
        auctions: Auctions,
        inputs: AuctionArrays,
        state: StartArrays,
        outputs: OutcomeArrays,
        batteries: BatteryArrays,
    ) -> None:
        """Fill in `outputs`, handing over any auction that the kernel cannot clear."""
        arguments = (self.solver, inputs, state, batteries, outputs)
        if not self._kernel:
            self._kernel = bind(clearing_engine, *arguments, 0)
        t = self._kernel(*arguments, 0)
        while t < len(inputs.demand_mw):
            self.handed_over[FAILED] += 1
            self._hand_over(auctions, t, state, outputs)
            t = self._kernel(*arguments, t + 1)

    def _arrays(
        self, auctions: Auctions, start: Start, linked: bool
    ) -> tuple[AuctionArrays, StartArrays, OutcomeArrays]:
        """Compiled code checks neither the type of an array nor its indices, so this does."""
        offers = auctions.offers
        bids = auctions.bids
        count = len(auctions)
        nodes, plants, buyers, _, _, lines = self._widths[:6]
        by_band = (count, plants, self._bands)
        by_bid = (count, buyers)
        minimum = auctions.minimum_mw
        _plain(auctions.rating, (count, lines))
        inputs = AuctionArrays(
            _plain(auctions.demand_mw, (count, nodes)),
            _plain(offers.mw, by_band),
            _plain(offers.price, by_band),
            _plain(offers.slope, by_band),
            _plain(bids.mw, by_bid),
            _plain(bids.price, by_bid),
            _plain(bids.slope, by_bid),
            NO_ROWS if minimum is None else _plain(minimum, (count, plants)),
            *self._standing(auctions),
        )
        arrays = [np.empty((count, width)) for width in self._widths]
        reserve = [np.empty((count, width)) for width in self._reserve_widths]
        outputs = OutcomeArrays._make([*arrays, np.empty(count), *reserve])
        return inputs, self._start_arrays(start, 1 if linked else count, linked), outputs

    def _start_arrays(self, start: Start, count: int, linked: bool) -> StartArrays:
        output_mw = start.output_mw
        if output_mw is None:
            output_mw = np.full(self._widths[1], np.nan)
        rows = () if output_mw.ndim == 1 else (count,)
        if linked and rows:
            raise ValueError("a run of auctions has one start")
        output_mw = _by_row(output_mw, (*rows, self._widths[1]))
        stored_mwh = inflow_mw = NO_ROWS
        if start.water:
            stored_mwh = _by_row(start.water.stored_mwh, rows + self._by_lake)
            inflow_mw = _by_row(start.water.inflow_mw, rows + self._by_lake)
        return StartArrays(float(start.hours), linked, False, output_mw, stored_mwh, inflow_mw)

    def _standing(self, auctions: Auctions) -> tuple[Floats, Floats, Ints]:
        """The last three of `AuctionArrays`: the numbers that the kernel does not fill in.

        They depend only on the lines' ratings, which seldom change.
        """
        rating = auctions.rating
        if rating.tobytes() == rating[:1].tobytes() * len(rating):
            return (*self._numbers(auctions, 0), ALL_ALIKE)
        changed = (rating[1:] != rating[:-1]).any(axis=1)
        firsts = [0, *(changed.nonzero()[0] + 1).tolist()]
        if len(firsts) > MOST_KEPT // 8:  # as in a batch, for which all at once is quicker
            return (*_stacked(self.model, auctions), np.arange(len(rating)))
        numbers, rhs = zip(*(self._numbers(auctions, t) for t in firsts), strict=True)
        rated = np.zeros(len(rating), np.intp)
        changed.cumsum(out=rated[1:])
        return join(numbers), join(rhs), rated

    def _numbers(self, auctions: Auctions, t: int) -> tuple[Floats, Floats]:
        """Those of any auction with the same line ratings as this one."""
        key = auctions.rating[t : t + 1].astype(float).tobytes()
        if key not in self._kept:
            if len(self._kept) >= MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = _stacked(self.model, rows_of(auctions, slice(t, t + 1)))
        return self._kept[key]

    def _hand_over(
        self, auctions: Auctions, t: int, state: StartArrays, outputs: OutcomeArrays
    ) -> None:
        one = rows_of(auctions, slice(t, t + 1))
        row = t if len(state.output_mw) > 1 else 0
        last = None if np.isnan(state.output_mw[row]).any() else state.output_mw[row]
        water = (
            Water(state.stored_mwh[row], state.inflow_mw[row]) if state.stored_mwh.size else None
        )
        outcome = self.model.clear(one, Start(state.hours, last, water))
        for name in OutcomeArrays._fields[:-2]:
            getattr(outputs, name)[t] = getattr(outcome, name)[0]
        if outcome.reserve:
            outputs.reserve_price[t] = outcome.reserve.price.ravel()
            outputs.reserve_mw[t] = outcome.reserve.mw.ravel()


def _reserve_layout(market: SimpleReserve | None) -> ReserveLayout:
    if market is None:
        return ReserveLayout(_pairs([], []), _pairs([], []), _pairs([], []), np.zeros(0, np.intp))
    reserve = market.reserve
    plant = np.array([offer.plant for offer in reserve.offers], np.intp)
    product = np.array([offer.product for offer in reserve.offers], np.intp)
    return ReserveLayout(
        _pairs(reserve.spare_rows, reserve.spare_plants),
        _pairs(market.load_rows, market.load_nodes),
        _pairs(reserve.columns, plant * len(PRODUCTS) + product)[plant >= 0],
        reserve.rows.flatten(),
    )


def _pairs(first: ArrayLike, second: ArrayLike) -> Ints:
    return np.array([first, second], np.intp).T.copy()


def _stacked(model: Model, auctions: Auctions) -> tuple[Floats, Floats]:
    numbers = model.numbers(auctions)
    fields = [getattr(numbers, name) for name in Programme._fields[:-1]]
    return np.stack(fields, axis=1), numbers.rhs


def _by_row(array: Floats, shape: tuple[int, ...]) -> Floats:
    """One row for all auctions is copied, as the kernel may write to it."""
    array = _plain(array, shape)
    return array[None].copy() if array.ndim == 1 else array


def _plain(array: Floats, shape: tuple[int, ...]) -> Floats:
    if array.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, not {array.shape}")
    if array.dtype == FLOAT and array.flags.c_contiguous:
        return array  # NumPy would give a view of it, if its dtype had been unpickled
    return np.ascontiguousarray(array, FLOAT)
