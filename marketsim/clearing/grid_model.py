"""The market model with all its parts, for one interval on a full grid."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from marketsim.clearing.circulation import circulation_choices
from marketsim.clearing.highs import Basis, SearchLP
from marketsim.clearing.parts import Demand, Grid, Supply
from marketsim.clearing.programme import Builder, Numbers, Solution, Sum, positions
from marketsim.clearing.quadratic import refine
from marketsim.clearing.reserve import Reserve, Risks
from marketsim.clearing.search import Binary, Choice, Fix, search
from marketsim.clearing.sharing import Sharing
from marketsim.clearing.soft import BUS_PENALTY, BusBalance, Overloads, Ramps, SideConstraints
from marketsim.system.errors import ClearingError
from marketsim.system.interval import Interval
from marketsim.system.offers import Stacks
from marketsim.system.reserve import PRODUCTS
from marketsim.system.values import Floats

STEPS = 16  # HiGHS has no mixed-integer QP, so the search sees each sloped band as this many steps
MOST_SLIDES = 6
NUDGE_MW = 1e-5


@dataclass(frozen=True)
class Memory:
    """What a solve leaves for the next, which may be of another interval."""

    basis: Basis
    binaries: dict[int, float]  # by column key
    segments: tuple[int, ...]
    zone: tuple[int, ...]


@dataclass(frozen=True)
class Answer:
    numbers: Numbers
    solution: Solution
    free_mw: Floats  # by island: the free reserve that its load can lend
    memory: Memory
    searched: bool
    circulating: bool  # true if circulating flow could not be removed


class GridModel:
    """Kept between solves. Demand, offers, starting outputs and the interval's length may change."""

    def __init__(self, interval: Interval, loose: bool = False) -> None:
        buses, units, bids = interval.buses, interval.units, interval.bids
        self.loose, self._sloped = loose, bool(interval.offers.slope.any())
        self._bands = interval.offers.mw.shape[1] * (STEPS if self._sloped else 1)
        builder = Builder(interval.nodes.allocation)
        self.balances = builder.add_rows("balance", buses.network.index)
        piece = buses.network.pieces()
        self._live = np.isin(buses.fragment, (1, 2)) & (np.bincount(piece)[piece] > 1)
        self.supply = Supply(builder, units.node, self._bands)
        bid_node = np.repeat(bids.node, bids.bands.mw.shape[1])
        self.demand = Demand(builder, *interval.load.scarcity_mw.shape, bid_node)
        self.grid = Grid(builder, buses.network)
        self.bus = BusBalance(builder, buses)
        self.overloads = Overloads(builder, self.grid, loose)
        output = self.supply.totals(builder, range(len(units.names)))
        self.outputs = np.array([total.column for total in output.values()])
        self.ramps = Ramps(builder, units, output, interval.real_time)
        self.reserve = Reserve(builder, interval.reserves, output)
        bought, whole_bands = self._bids(builder, interval)
        self.sharing = Sharing(
            builder, interval.sharing, self.reserve, self.grid, buses, interval.constraints
        )
        self.risks = Risks(
            builder,
            interval.reserves,
            self.reserve,
            output,
            self.grid,
            buses.island,
            self.sharing.relief,
        )
        self.side = SideConstraints(
            builder, interval.constraints, self.grid, output, self.reserve, bought
        )
        self.binaries = [*self.sharing.binaries, *whole_bands]
        self.choices: list[Choice] = [*self.binaries, *self.sharing.curves]
        self._circulation = circulation_choices(self.grid, buses)
        self.matrix, self._numbers = builder.matrix(), builder.numbers()
        self._keys = np.array(builder.column_keys)
        self._lp = SearchLP(self.matrix, np.array(builder.row_keys), self._keys)
        self.groups = builder.finish()
        self.memory: Memory | None = None

    def _bids(self, builder: Builder, interval: Interval) -> tuple[list[Sum], list[Binary]]:
        """Each bid's purchase, which caps its interruptible load, and its all-or-nothing bands."""
        bids, binaries = interval.bids, []
        columns = positions(self.demand.bids).reshape(bids.bands.mw.shape).tolist()
        bought = [Sum(dict.fromkeys(own, 1.0)) for own in columns]
        for b, band in np.argwhere(bids.discrete[:, None] & (bids.bands.mw != 0)).tolist():
            taken = builder.variable("taken", bids.names[b], band, upper=1)
            whole = Sum({columns[b][band]: 1.0}) - float(bids.bands.mw[b, band]) * taken
            builder.equal(whole, 0, "taken", bids.names[b], band)
            binaries.append(Binary(taken.column))
        unit = {name: u for u, name in enumerate(interval.units.names)}
        for b, name in enumerate(bids.names):
            for c in PRODUCTS if name in unit and bids.bands.mw[b].sum() >= 0 else ():
                builder.at_most(
                    self.reserve.of(unit[name], c, "interruptible") - bought[b],
                    0,
                    "own load",
                    name,
                    c,
                )
        return bought, binaries

    def fits(self, offers: Stacks) -> bool:
        return offers.mw.shape[1] * (STEPS if offers.slope.any() else 1) <= self._bands

    def fill(self, interval: Interval, demand_mw: Floats) -> tuple[Numbers, Floats]:
        """The programme's numbers, with sloped bands as steps, and the free reserve to lend."""
        numbers, load, units, bids = (
            self._numbers.repeat(1),
            interval.load,
            interval.units,
            interval.bids,
        )
        offers = interval.offers.stepped(STEPS) if interval.offers.slope.any() else interval.offers
        self.supply.fill(numbers, offers.widened(self._bands)[None])
        blocks = load.scarcity(demand_mw)[None]
        self.demand.fill(
            numbers, demand_mw[None], blocks, load.scarcity_price, bids.bands.reshape(1, -1)
        )
        numbers.upper[:, self.outputs] = np.minimum(units.capacity_mw, units.potential_mw)
        self.ramps.fill(numbers, units, offers.mw.sum(axis=1), interval.minutes / 60)
        self.reserve.fill(numbers, units.capacity_mw[None])
        island = interval.nodes.island
        bid_mw = np.bincount(island[bids.node], bids.bands.mw.sum(axis=1), 2)
        other_mw = bid_mw if load.damping_mw is None else load.damping_mw
        free_mw = self.sharing.free_mw(np.bincount(island, demand_mw, 2) + other_mw)
        self.sharing.fill(numbers, free_mw)
        self.risks.lend(numbers, free_mw)
        return numbers[0], free_mw

    def solve(
        self, interval: Interval, demand_mw: Floats, earlier: Memory | None, fast: bool
    ) -> Answer:
        """Make the discrete choices, or if `fast` try the last ones; then price with them frozen."""
        numbers, free_mw = self.fill(interval, demand_mw)
        memory = self.memory or earlier
        if not self.memory:
            # Most loss segments, scarcity blocks and bus penalties are never used.
            likely = np.logical_or(numbers.lower, numbers.upper)
            likely[self.demand.shed] = likely[self.grid.columns.start : self.bus.surplus.stop] = (
                False
            )
            self._lp.begin(numbers, likely, self.grid.columns, earlier.basis if earlier else None)
        found = self._reuse(numbers, memory) if fast and memory else None
        solution, fixes, circulating = (*found, False) if found else self._search(numbers)
        if not fast:
            solution = self._lowest_idle_prices(numbers, solution, fixes)
        x, keys = solution.x, self._keys
        self.memory = Memory(
            self._lp.basis(x),
            {int(keys[b.column]): float(round(x[b.column])) for b in self.binaries},
            tuple(curve.segment(x, solution.margin) for curve in self.sharing.curves),
            self.sharing.zone(x),
        )
        if interval.offers.slope.any():
            numbers, solution = self._sloped_solve(interval.offers, numbers, solution, fixes)
        return Answer(numbers, solution, free_mw, self.memory, not found, circulating)

    def _bounds(self, numbers: Numbers, fixes: Sequence[Fix]) -> tuple[Floats, Floats]:
        lower, upper = numbers.lower.copy(), numbers.upper.copy()
        for columns, values in fixes:
            lower[columns] = np.maximum(lower[columns], values)
            upper[columns] = np.minimum(upper[columns], values)
        return lower, upper

    def _solve(self, numbers: Numbers, fixes: Sequence[Fix]) -> tuple[Solution, float] | None:
        lower, upper = self._bounds(numbers, fixes)
        solution = (
            None
            if (lower > upper).any()
            else self._lp.attempt(numbers.cost, lower, upper, numbers.rhs)
        )
        return (
            None
            if solution is None
            else (solution, float(np.einsum("j,j", numbers.cost, solution.x)))
        )

    def _search(self, numbers: Numbers) -> tuple[Solution, list[Fix], bool]:
        def priced(choices: list[Choice]) -> tuple[Solution, float, list[Fix]]:
            best, fixes = search(lambda fixes: self._solve(numbers, fixes), choices)
            frozen = [*fixes, *(choice.freeze(best.x) for choice in choices)]
            if (found := self._solve(numbers, frozen)) is None:
                raise ClearingError("the pricing solve failed")
            solution, cost = found
            # The pricing solve may land on another, equally cheap, dispatch that circulates.
            return (
                solution._replace(x=best.x) if self._circulates(solution.x) else solution,
                cost,
                frozen,
            )

        first, cost, fixes = priced(self.choices)
        if not self._circulates(first.x):
            return first, fixes, False
        if not self.loose and first.dual[self.balances].min() < -1e-6 and self.burns(first):
            return first, fixes, True  # to be solved again, in the loose form
        with suppress(ClearingError):
            repaired, dearer, held = priced([*self.choices, *self._circulation])
            # Where circulation gained nothing, the first prices hold, and no frozen direction bends them.
            return first._replace(x=repaired.x) if dearer < cost + 1e-6 else repaired, held, False
        return first, fixes, True

    def _lowest_idle_prices(
        self, numbers: Numbers, solution: Solution, fixes: list[Fix]
    ) -> Solution:
        """Behind a lossy branch with no flow, any price in a range is valid. Take the lowest.

        vSPD's falls at either end of the range, but at the lower about twice as often.
        """
        supplied = self.matrix[:, self.supply.columns] @ solution.x[self.supply.columns]
        idle = np.zeros(len(numbers.rhs), dtype=bool)
        idle[self.balances] = ((numbers.rhs == self._numbers.rhs) & (supplied == 0))[
            self.balances
        ] & self._live
        found = self._solve(replace(numbers, rhs=numbers.rhs - NUDGE_MW * idle), fixes)
        if found is None:
            return solution
        firm = np.r_[np.flatnonzero(~idle[self.balances] & self._live), self.reserve.rows.ravel()]
        moved = np.abs(found[0].dual - solution.dual)
        return (
            solution
            if moved[firm].max() > 1e-6 or moved[idle].max(initial=0) > BUS_PENALTY / 2
            else found[0]._replace(x=solution.x)
        )

    def _circulates(self, x: Floats) -> bool:
        return any(choice.split(x) for choice in self._circulation)

    def burns(self, solution: Solution) -> bool:
        """Does a negative price reward losses anywhere?"""
        network, segments = self.grid.network, self.grid.segments
        receiver = np.where(
            segments.low >= 0, network.target[segments.line], network.source[segments.line]
        )
        used = (np.abs(solution.x[self.grid.columns]) > 1e-6) & (segments.slope != 0)
        return bool((solution.dual[receiver[used]] < -1e-6).any())

    def _reuse(self, numbers: Numbers, memory: Memory) -> tuple[Solution, list[Fix]] | None:
        """Keep the binaries, and let each flow slide along its curve. None if that will not do."""
        keys, curves = self._keys, self.sharing.curves
        values = [memory.binaries.get(int(keys[b.column])) for b in self.binaries]
        if (
            None in values
            or len(curves) != len(memory.segments)
            or len(values) > len(self.sharing.binaries)
        ):
            return None
        held: Fix = (np.array([b.column for b in self.binaries], dtype=np.intp), np.array(values))
        segments = tuple(
            min(s, len(c.columns) - 2) for s, c in zip(memory.segments, curves, strict=True)
        )
        best, tried = None, set()
        while segments not in tried and len(tried) < MOST_SLIDES:
            tried.add(segments)
            fixes = [held, *(c.confine(s) for c, s in zip(curves, segments, strict=True))]
            found = self._solve(numbers, fixes)
            if found is None or self.sharing.zone(found[0].x) != memory.zone:
                return None
            if best and found[1] > best[1] - 1e-6:
                break
            best = (*found, fixes)
            segments = tuple(
                c.slide(s, *found[0][::2]) for c, s in zip(curves, segments, strict=True)
            )
        if best is None or len(tried) == MOST_SLIDES or self._circulates(best[0].x):
            return None
        return best[0], best[2]

    def _sloped_solve(
        self, offers: Stacks, stepped: Numbers, near: Solution, fixes: list[Fix]
    ) -> tuple[Numbers, Solution]:
        """The true QP, with the discrete choices that the steps led to."""
        numbers = stepped.repeat(1)
        self.supply.fill(numbers, offers.widened(self._bands)[None])
        exact = numbers[0]
        exact.lower, exact.upper = self._bounds(exact, fixes)
        return exact, refine(self.matrix, exact, near, self.supply.columns)
