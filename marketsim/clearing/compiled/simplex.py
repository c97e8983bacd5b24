"""A bounded dual simplex with bound flipping and a dense inverse, which also takes sloped costs.

Every column runs as is best for it at the current duals, and the duals climb until the rows
balance. The basis has a slot for each row. A slot either holds a flat column, which must break even
and takes up what the rows lack, or is open, and must have nothing to take up.

A step opens a slot whose column is out of bounds, and moves the duals in the direction that this
frees. Columns flip as they pass their price, until one is large enough to fill the slot. Sloped
columns move smoothly instead, so a step may end among them with the slot still open. With several
open the direction is Newton's, which makes this an active-set method.

As the duals climb, so does the bound that they put on the cost. A search gives a `ceiling`, and
the solve gives up once the bound has passed it.
"""

from typing import Any, NamedTuple

import numpy as np

from marketsim.clearing.compiled.algebra import (
    Matrix,
    Programme,
    add,
    clear,
    clip,
    dot,
    objective,
    shortfall,
    worth,
    worth_of,
)
from marketsim.clearing.compiled.jit import inlined, kernel
from marketsim.system.values import Floats, Ints

OPEN = -1
FEASIBLE = 1e-8  # MW
EVEN = 1e-8  # $/MWh
SMALLEST_PIVOT = 1e-9
ROUNDING = 1e-11  # MW or $/MWh: an error too small to be worth a pass over the inverse
NUDGE = (
    1e-11  # $/MWh added to each reduced cost, so that of tied columns the largest pivot comes first
)
FAR = 1e5  # stands in for an infinite bound; an answer that rests on it fails the check
DAMPING = 1e-7  # MW per $/MWh, for directions in which no sloped column responds
PIVOTS_AN_INVERSE = 300
WELL_PAST = 1e-3  # $/h beyond the ceiling, so that rounding error cannot bring the bound back
# A step's length and its column share one integer, as a search for the least of those vectorises.
COLUMN_BITS = 0xFFFF
NEVER = 0x7FF0_0000_0000_0000  # infinity's bits


class State(NamedTuple):
    """What one solve leaves for the next, and room to work."""

    x: Floats
    dual: Floats
    basis: Ints  # each slot's column, or OPEN
    inverse: Floats  # (row, slot)
    pivots: Ints  # since the inverse was made afresh
    ceiling: Floats  # one cost, above which the optimum is not wanted
    headroom: Floats  # how far the bound is below it
    reduced_cost: Floats  # by column, as are the next five
    up: Floats  # room to move, which is 0 while basic
    down: Floats
    rate: Floats  # the rise in worth along the step
    events: Ints  # where along the step each column next starts or stops moving
    began: Floats  # where along it a sloped column started to move, or -1
    level: Floats  # by slot: what it takes up, between `low` and `high`
    low: Floats
    high: Floats
    column: Floats  # one column, in terms of the slots
    direction: Floats  # by row
    slots: Ints
    square: Floats

    @staticmethod
    def cold(rows: int, columns: int) -> "State":
        by_column = {
            name: np.zeros(columns) for name in ("x", "reduced_cost", "up", "down", "rate")
        }
        by_row = {
            k: np.zeros(rows) for k in ("dual", "level", "low", "high", "column", "direction")
        }
        arrays: dict[str, Any] = by_column | by_row
        return State(
            basis=np.full(rows, OPEN),
            inverse=np.eye(rows),
            pivots=np.zeros(1, np.intp),
            ceiling=np.full(1, np.inf),
            headroom=np.zeros(1),
            events=np.zeros(columns, np.int64),
            began=np.full(columns, -1.0),
            slots=np.zeros(rows, np.intp),
            square=np.zeros((rows + 1, rows)),
            **arrays,
        )


@kernel
def solve(a: Matrix, p: Programme, s: State) -> bool:
    """Leave the optimum in `x`, `dual` and `reduced_cost`. False if none is found."""
    if s.pivots[0] > PIVOTS_AN_INVERSE:
        _invert(a, s)
    sloped = _restart(a, p, s)
    s.headroom[0] = s.ceiling[0] + WELL_PAST
    if s.ceiling[0] < np.inf:
        s.headroom[0] -= objective(p, s.x) + dot(s.dual, s.direction)
    for _ in range(100 + 20 * len(s.basis)):
        slot = _worst(s)
        if slot < 0:
            for r in range(len(s.basis)):
                j = s.basis[r]
                if j != OPEN:
                    s.x[j] = clip(s.x[j] + s.level[r], p.lower[j], p.upper[j])
            break_even(a, p, s)
            return True
        if s.headroom[0] < 0:
            break
        if s.basis[slot] != OPEN:
            _open(s, slot)
        gain = _newton(a, p, s) if sloped else 0.0
        if not gain > FEASIBLE:
            gain = abs(s.level[slot])
            sign = np.sign(s.level[slot])
            for i in range(len(s.basis)):
                s.direction[i] = sign * s.inverse[i, slot]
        entering = _step(a, p, s, gain, sloped)
        if entering < OPEN:
            break
        if entering != OPEN:
            _enter(a, s, entering, OPEN if sloped else slot)
    return False


@kernel
def forget(s: State) -> None:
    """Make the next solve a cold one."""
    clear(s.x)
    clear(s.dual)
    for j in range(len(s.x)):
        s.began[j] = -1.0
    for r in range(len(s.basis)):
        s.basis[r] = OPEN
    s.pivots[0] = PIVOTS_AN_INVERSE + 1


@inlined
def break_even(a: Matrix, p: Programme, s: State) -> None:
    """Move the duals so that every basic column is worth its cost."""
    count = 0
    for r in range(len(s.basis)):
        j = s.basis[r]
        s.column[r] = 0.0 if j == OPEN else p.cost[j] - worth_of(a, s.dual, j)
        count += abs(s.column[r]) > ROUNDING
    for i in range(len(s.basis) if count else 0):
        s.dual[i] += dot(s.inverse[i], s.column)


@inlined
def express(a: Matrix, s: State, j: int) -> None:
    """Put column `j`, in terms of the slots, in `column`."""
    clear(s.column)
    for k in range(a.start[j], a.start[j + 1]):
        add(a.value[k], s.inverse[a.row[k]], s.column)


@inlined
def _restart(a: Matrix, p: Programme, s: State) -> bool:
    """Keep the last duals, and let every column respond to them. True if any is sloped.

    What each row then lacks is left in `direction`.
    """
    worth(a, s.dual, s.reduced_cost)
    sloped = 0
    for j in range(len(s.x)):
        s.reduced_cost[j] = p.cost[j] - s.reduced_cost[j]
        sloped += (p.slope[j] > 0) & (p.upper[j] > p.lower[j])
    for j in range(len(s.x)):
        low = -FAR if p.lower[j] == -np.inf else p.lower[j]
        high = FAR if p.upper[j] == np.inf else p.upper[j]
        x = high if s.reduced_cost[j] < -EVEN else clip(s.x[j], low, high)
        x = low if s.reduced_cost[j] > EVEN else x
        s.x[j] = x
        s.up[j] = high - x
        s.down[j] = x - low
    for j in range(len(s.x) if sloped else 0):
        if p.slope[j] > 0:
            x = clip(-s.reduced_cost[j] / p.slope[j], p.lower[j], p.upper[j])
            s.x[j] = x
            s.up[j] = p.upper[j] - x
            s.down[j] = x - p.lower[j]
            s.reduced_cost[j] = (
                0.0 if p.lower[j] < x < p.upper[j] else s.reduced_cost[j] + p.slope[j] * x
            )
    for r in range(len(s.basis)):
        j = s.basis[r]
        if j != OPEN and abs(s.reduced_cost[j]) <= EVEN and p.slope[j] == 0:
            _hold(s, r, j)
        else:
            s.basis[r] = OPEN
            s.low[r] = 0.0
            s.high[r] = 0.0
    shortfall(a, s.x, p.rhs, s.direction)
    clear(s.level)
    for i in range(len(s.basis)):
        if abs(s.direction[i]) > ROUNDING:
            add(s.direction[i], s.inverse[i], s.level)
    return sloped > 0


@inlined
def _hold(s: State, slot: int, j: int) -> None:
    s.basis[slot] = j
    s.low[slot] = -s.down[j]
    s.high[slot] = s.up[j]
    s.up[j] = s.down[j] = s.reduced_cost[j] = 0.0


@inlined
def _open(s: State, slot: int) -> None:
    """Leave a slot's column at the bound that it has passed."""
    j = s.basis[slot]
    move = clip(s.level[slot], s.low[slot], s.high[slot])
    s.x[j] += move
    s.up[j] = s.high[slot] - move
    s.down[j] = move - s.low[slot]
    s.level[slot] -= move
    s.basis[slot] = OPEN
    s.low[slot] = 0.0
    s.high[slot] = 0.0


@inlined
def _worst(s: State) -> int:
    """The slot furthest out of bounds, open ones first, or -1."""
    worst = -1
    most = 0.0
    for r in range(len(s.basis)):
        excess = max(s.level[r] - s.high[r], s.low[r] - s.level[r]) - FEASIBLE
        excess *= 1e12 if s.basis[r] == OPEN else 1.0
        if excess > most:
            worst = r
            most = excess
    return worst


@kernel
def _newton(a: Matrix, p: Programme, s: State) -> float:
    """Set the direction that would empty every open slot if no column met a bound.

    Returns the rate at which the dual objective rises along it.
    """
    count = 0
    curvature = s.square
    weights = s.square[len(s.basis)]
    for r in range(len(s.basis)):
        if s.basis[r] == OPEN:
            s.slots[count] = r
            weights[count] = s.level[r] * (abs(s.level[r]) > FEASIBLE)
            clear(curvature[count])
            curvature[count, count] = DAMPING
            count += 1
    for j in range(len(s.x) if count > 1 else 0):
        if (p.slope[j] > 0) & (s.up[j] > 0) & (s.down[j] > 0):
            express(a, s, j)
            for u in range(count):
                response = s.column[s.slots[u]] / p.slope[j]
                for v in range(count):
                    curvature[u, v] += response * s.column[s.slots[v]]
    for u in range(count):  # positive definite, so elimination needs no pivoting
        for v in range(count):
            if v != u:
                factor = curvature[v, u] / curvature[u, u]
                add(-factor, curvature[u], curvature[v])
                weights[v] -= factor * weights[u]
    clear(s.column)
    largest = 0.0
    for u in range(count):
        s.column[s.slots[u]] = weights[u] / curvature[u, u]
        largest = max(largest, abs(s.column[s.slots[u]]))
    for i in range(len(s.basis)):
        s.direction[i] = dot(s.inverse[i], s.column) / largest
    return dot(s.level, s.column) / largest


@inlined
def _event(length: float, j: int) -> int:
    return (np.float64(length).view(np.int64) & ~COLUMN_BITS) | j  # type: ignore[return-value]


@inlined
def _step(a: Matrix, p: Programme, s: State, gain: float, sloped: bool) -> int:
    """Move the duals along `direction` until the `gain` from doing so has fallen to nothing.

    Returns the flat column at which that happens, OPEN if it is at none, or less if it never does.
    """
    worth(a, s.direction, s.rate)
    for j in range(len(s.x)):
        rate = s.rate[j]
        reduced_cost = s.reduced_cost[j]
        up = s.up[j]
        down = s.down[j]
        moves = (rate > SMALLEST_PIVOT) & (up > 0) | (rate < -SMALLEST_PIVOT) & (down > 0)
        gap = reduced_cost if rate > 0 else -reduced_cost
        gap = (gap if gap > 0 else 0.0) + (NUDGE if p.slope[j] == 0 else 0.0)
        s.events[j] = _event(gap / abs(rate), j) if moves else NEVER
    length = 0.0
    curvature = 0.0
    moving = 0
    entering = OPEN
    headroom = s.headroom[0]
    while True:
        first = NEVER
        for j in range(len(s.x)):
            first = min(first, s.events[j])
        j = first & COLUMN_BITS
        rate = s.rate[j]
        slope = p.slope[j]
        room = s.up[j] if rate > 0 else -s.down[j]
        if first == NEVER:
            reach = np.inf
        elif s.began[j] < 0:
            reach = max(s.reduced_cost[j] / rate, length)
        else:
            reach = s.began[j] + slope * room / rate
        span = reach - length
        spent = moving > 0 and curvature * span >= gain - FEASIBLE / 2
        if spent:
            span = min(gain / curvature, span)
        if gain * span > 2 * headroom:  # on average, at least half of the gain is left
            length += 2 * headroom / gain
            headroom = -1.0
            break
        headroom -= (gain - curvature * span / 2) * span
        if spent:
            length += span
            break
        if first == NEVER:
            return OPEN - 1
        gain = gain - curvature * span
        length = reach
        if headroom < 0:
            break
        if slope == 0:
            gain -= rate * room
            if gain < FEASIBLE:
                entering = j
                break
        elif s.began[j] < 0:
            s.began[j] = reach
            s.events[j] = _event(reach + slope * room / rate, j)
            curvature = curvature + rate * rate / slope
            moving = moving + 1
            continue
        else:
            s.began[j] = -1.0
            moving = moving - 1
            curvature = curvature - rate * rate / slope if moving else 0.0
        s.events[j] = NEVER
        _move(a, p, s, j, room)
    s.headroom[0] = headroom
    add(length, s.direction, s.dual)
    add(-length, s.rate, s.reduced_cost)
    for j in range(len(s.x) if moving else 0):
        if s.began[j] >= 0:
            move = (length - s.began[j]) * s.rate[j] / p.slope[j]
            _move(a, p, s, j, clip(move, -s.down[j], s.up[j]))
            s.began[j] = -1.0
            s.reduced_cost[j] = 0.0
    return entering


@inlined
def _move(a: Matrix, p: Programme, s: State, j: int, move: float) -> None:
    s.x[j] += move
    s.up[j] -= move
    s.down[j] += move
    s.reduced_cost[j] += p.slope[j] * move
    for k in range(a.start[j], a.start[j + 1]):
        add(-move * a.value[k], s.inverse[a.row[k]], s.level)


@inlined
def _enter(a: Matrix, s: State, j: int, slot: int) -> None:
    """Put a column in a slot, or given OPEN in the open slot that suits it best."""
    express(a, s, j)
    if slot == OPEN:
        slot = _best_open(s)
    move = s.level[slot] / s.column[slot]
    add(-move, s.column, s.level)
    s.level[slot] = move
    _hold(s, slot, j)
    _pivot(s, slot)


@inlined
def _best_open(s: State) -> int:
    best = 0
    largest = -1.0
    for r in range(len(s.basis)):
        if s.basis[r] == OPEN and abs(s.column[r]) > largest:
            best = r
            largest = abs(s.column[r])
    return best


@inlined
def _pivot(s: State, slot: int) -> None:
    scale = 1 / s.column[slot]
    for i in range(len(s.basis)):
        factor = s.inverse[i, slot] * scale
        if abs(factor) > 1e-14:
            add(-factor, s.column, s.inverse[i])
            s.inverse[i, slot] = factor
        else:
            s.inverse[i, slot] = 0.0
    s.pivots[0] += 1


@kernel
def _invert(a: Matrix, s: State) -> None:
    """Make the inverse afresh, without the rounding error that pivots have gathered."""
    for r in range(len(s.basis)):
        s.slots[r] = s.basis[r]
        s.basis[r] = OPEN
        clear(s.inverse[r])
        s.inverse[r, r] = 1.0
    for j in s.slots:
        if j != OPEN:
            express(a, s, j)
            slot = _best_open(s)
            if abs(s.column[slot]) > SMALLEST_PIVOT:
                s.basis[slot] = j
                _pivot(s, slot)
    s.pivots[0] = 0
