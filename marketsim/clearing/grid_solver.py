"""Solves a full-grid model: makes its discrete choices, repairs circulation, and prices it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from marketsim.clearing.grid_model import GridModel
from marketsim.clearing.highs import Basis, SearchLP
from marketsim.clearing.programme import Numbers, Solution
from marketsim.clearing.quadratic import refine
from marketsim.clearing.search import Choice, Fix, search
from marketsim.clearing.soft import BUS_PENALTY
from marketsim.system.errors import ClearingError
from marketsim.system.interval import Interval
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats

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


class GridSolver:
    """Kept between solves of one interval, each of which starts where the last ended."""

    def __init__(self, interval: Interval, loose: bool = False) -> None:
        self.model = model = GridModel(interval, loose)
        self._lp = SearchLP(model.matrix, model.row_keys, model.column_keys)
        self.memory: Memory | None = None

    def solve(
        self, interval: Interval, demand_mw: Floats, earlier: Memory | None, fast: bool
    ) -> Answer:
        """Make the discrete choices, or if `fast` try the last; then price with them frozen."""
        numbers, free_mw = self.model.fill(interval, demand_mw)
        memory = self.memory or earlier
        if not self.memory:
            # Most loss segments, scarcity blocks and bus penalties are never used.
            likely = np.logical_or(numbers.lower, numbers.upper)
            likely[self.model.demand.shed] = likely[
                self.model.grid.columns.start : self.model.bus.surplus.stop
            ] = False
            self._lp.begin(
                numbers, likely, self.model.grid.columns, earlier.basis if earlier else None
            )
        found = self._reuse(numbers, memory) if fast and memory else None
        solution, fixes, circulating = (*found, False) if found else self._search(numbers)
        if not fast:
            solution = self._lowest_idle_prices(numbers, solution, fixes)
        x, keys = solution.x, self.model.column_keys
        self.memory = Memory(
            self._lp.basis(x),
            {int(keys[b.column]): float(round(x[b.column])) for b in self.model.binaries},
            tuple(curve.segment(x, solution.margin) for curve in self.model.sharing.curves),
            self.model.sharing.zone(x),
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

        first, cost, fixes = priced(self.model.choices)
        if not self._circulates(first.x):
            return first, fixes, False
        if (
            not self.model.loose
            and first.dual[self.model.balances].min() < -1e-6
            and self.burns(first)
        ):
            return first, fixes, True  # to be solved again, in the loose form
        with suppress(ClearingError):
            repaired, dearer, held = priced([*self.model.choices, *self.model.circulation])
            # If circulation gained nothing, the first prices hold, unbent by frozen directions.
            return first._replace(x=repaired.x) if dearer < cost + 1e-6 else repaired, held, False
        return first, fixes, True

    def _lowest_idle_prices(
        self, numbers: Numbers, solution: Solution, fixes: list[Fix]
    ) -> Solution:
        """Behind a lossy branch with no flow, any price in a range is valid. Take the lowest.

        vSPD's falls at either end of the range, but at the lower about twice as often.
        """
        supplied = (
            self.model.matrix[:, self.model.supply.columns] @ solution.x[self.model.supply.columns]
        )
        idle = np.zeros(len(numbers.rhs), dtype=bool)
        idle[self.model.balances] = ((numbers.rhs == self.model.constants.rhs) & (supplied == 0))[
            self.model.balances
        ] & self.model.live
        found = self._solve(replace(numbers, rhs=numbers.rhs - NUDGE_MW * idle), fixes)
        if found is None:
            return solution
        firm = np.r_[
            np.flatnonzero(~idle[self.model.balances] & self.model.live),
            self.model.reserve.rows.ravel(),
        ]
        moved = np.abs(found[0].dual - solution.dual)
        return (
            solution
            if moved[firm].max() > 1e-6 or moved[idle].max(initial=0) > BUS_PENALTY / 2
            else found[0]._replace(x=solution.x)
        )

    def _circulates(self, x: Floats) -> bool:
        return any(choice.split(x) for choice in self.model.circulation)

    def burns(self, solution: Solution) -> bool:
        """Does a negative price reward losses anywhere?"""
        network, segments = self.model.grid.network, self.model.grid.segments
        receiver = np.where(
            segments.low >= 0, network.target[segments.line], network.source[segments.line]
        )
        used = (np.abs(solution.x[self.model.grid.columns]) > 1e-6) & (segments.slope != 0)
        return bool((solution.dual[receiver[used]] < -1e-6).any())

    def _reuse(self, numbers: Numbers, memory: Memory) -> tuple[Solution, list[Fix]] | None:
        """Keep the binaries, and let each flow slide along its curve. None if that will not do."""
        keys, curves = self.model.column_keys, self.model.sharing.curves
        values = [memory.binaries.get(int(keys[b.column])) for b in self.model.binaries]
        if (
            None in values
            or len(curves) != len(memory.segments)
            or len(values) > len(self.model.sharing.binaries)
        ):
            return None
        held: Fix = (
            np.array([b.column for b in self.model.binaries], dtype=np.intp),
            np.array(values),
        )
        segments = tuple(
            min(s, len(c.columns) - 2) for s, c in zip(memory.segments, curves, strict=True)
        )
        best, tried = None, set[tuple[int, ...]]()
        while segments not in tried and len(tried) < MOST_SLIDES:
            tried.add(segments)
            fixes = [held, *(c.confine(s) for c, s in zip(curves, segments, strict=True))]
            found = self._solve(numbers, fixes)
            if found is None or self.model.sharing.zone(found[0].x) != memory.zone:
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
        self.model.supply.fill(numbers, offers.widened(self.model.bands)[None])
        exact = numbers[0]
        exact.lower, exact.upper = self._bounds(exact, fixes)
        return exact, refine(self.model.matrix, exact, near, self.model.supply.columns)
