"""The rules for ties of `clearing/solve/ties.py`, worked from the simplex's basis."""

from typing import NamedTuple

import numpy as np

from marketsim.clearing.compiled.algebra import Matrix, Programme, add, clear, clip, copy, dot
from marketsim.clearing.compiled.jit import allocating, inlined, kernel, pasted
from marketsim.clearing.compiled.nearest import at_rest, nearest
from marketsim.clearing.compiled.simplex import OPEN, ROUNDING, State, break_even, express, solve
from marketsim.clearing.solve.ties import AT_BOUND_MW, NEGLIGIBLE, TIED_PRICE
from marketsim.system.values import Floats, Ints

BASIC, TIED = 1, 2  # a column's role: it is in a slot but may not move, or it may move


class Ties(NamedTuple):
    twin: Ints  # for each column, the first that is like it in every row
    loss: Floats  # MW lost for each unit of each column
    price_rows: Ints
    columns: Ints  # the rest is room to work
    spare: Floats
    dual: Floats

    @staticmethod
    def of(twin: Ints, loss: Floats, price_rows: Ints, rows: int) -> "Ties":
        columns = np.zeros((3, len(twin)), np.int64)
        return Ties(twin, loss, price_rows, columns, np.zeros((5, len(twin))), np.zeros(rows))


@pasted
def choose(a: Matrix, p: Programme, s: State, ties: Ties) -> bool:
    """Move from the simplex's optimum to the one that the rules pick. False if that fails."""
    spare = 0
    pinned = True
    for j in range(len(s.x)):
        spare += _tied(p, s, j)
    for j in s.basis:
        spare -= j != OPEN and _tied(p, s, j)
    if spare and not _dispatch(a, p, s, ties):
        return False
    for j in s.basis:
        pinned &= j != OPEN and _inside(p, s, j)
    return pinned or _prices(a, p, s, ties)


@inlined
def _tied(p: Programme, s: State, j: int) -> bool:
    return (abs(s.reduced_cost[j]) < TIED_PRICE) & (p.upper[j] > p.lower[j]) & (p.slope[j] == 0)  # type: ignore[no-any-return]


@inlined
def _inside(p: Programme, s: State, j: int) -> bool:
    return p.lower[j] + AT_BOUND_MW < s.x[j] < p.upper[j] - AT_BOUND_MW  # type: ignore[no-any-return]


@pasted
def _dispatch(a: Matrix, p: Programme, s: State, ties: Ties) -> bool:
    tied = ties.columns[0]
    marginal = ties.columns[1]
    count = 0
    only_twins = True
    for j in range(len(s.x)):
        tied[count] = j
        marginal[j] = 0
        count += _tied(p, s, j)
    # The usual tie is among twins of the basic columns, such as the bands at one node.
    for j in s.basis:
        if j != OPEN and _tied(p, s, j):
            marginal[ties.twin[j]] = 1
    for j in tied[:count]:
        only_twins &= marginal[ties.twin[j]] == 1
    if only_twins and _share_twins(p, s, ties, tied[:count]):
        return True
    free = ties.columns[2]
    movers = _not_basic(s, ties, tied[:count], free)
    if not only_twins and _moves_losses(a, s, ties, free[:movers]):
        count = _lose_least(a, p, s, ties, tied[:count])
        if count < 0:
            return False
        movers = _not_basic(s, ties, tied[:count], free)
    return _share(a, p, s, ties, free[:movers])


@kernel
def _not_basic(s: State, ties: Ties, tied: Ints, free: Ints) -> int:
    """List the tied columns that are in no slot, and count them. Mark all tied ones as such."""
    role = ties.columns[1]
    for j in range(len(role)):
        role[j] = 0
    for j in s.basis:
        if j != OPEN:
            role[j] = BASIC
    count = 0
    for j in tied:
        free[count] = j
        count += role[j] != BASIC
        role[j] = TIED
    return count


@kernel
def _moves_losses(a: Matrix, s: State, ties: Ties, free: Ints) -> bool:
    """Would moving any of these columns change losses? Ties among reserve offers do not."""
    slot_loss = s.column
    for r, j in enumerate(s.basis):
        slot_loss[r] = 0.0 if j == OPEN else ties.loss[j]
    for j in free:
        loss = ties.loss[j]
        for k in range(a.start[j], a.start[j + 1]):
            loss -= a.value[k] * dot(s.inverse[a.row[k]], slot_loss)
        if abs(loss) > ROUNDING:
            return True
    return False


@kernel
def _share_twins(p: Programme, s: State, ties: Ties, tied: Ints) -> bool:
    """Share pro rata within each set of twins. False if that would break a bound."""
    total = ties.spare[0]
    offered = ties.spare[1]
    fair = ties.spare[2]
    for j in tied:
        total[ties.twin[j]] = offered[ties.twin[j]] = 0.0
    for j in tied:
        total[ties.twin[j]] += s.x[j]
        offered[ties.twin[j]] += p.size[j]
    for j in tied:
        twin = ties.twin[j]
        fair[j] = total[twin] * p.size[j] / offered[twin] if p.size[j] < offered[twin] else s.x[j]
        if not p.lower[j] - NEGLIGIBLE < fair[j] < p.upper[j] + NEGLIGIBLE:
            return False
    for j in tied:
        s.x[j] = clip(fair[j], p.lower[j], p.upper[j])
    return True


@pasted
def _lose_least(a: Matrix, p: Programme, s: State, ties: Ties, tied: Ints) -> int:
    """Solve again for least losses, moving only the tied columns. The prices are kept.

    Those that are still tied go to the front of `tied`. Returns their number, or -1 on failure.
    """
    spare = ties.spare
    face = Programme(spare[0], spare[1], spare[2], spare[3], p.size, p.rhs)
    clear(face.cost)
    clear(face.slope)
    add(1000.0, ties.loss, face.cost)  # in kW, as in `ties.py`
    copy(s.x, face.lower)
    copy(s.x, face.upper)
    for j in tied:
        face.lower[j] = p.lower[j]
        face.upper[j] = p.upper[j]
    dual = ties.dual
    reduced_cost = spare[4]
    copy(s.dual, dual)
    copy(s.reduced_cost, reduced_cost)
    break_even(a, face, s)
    if not solve(a, face, s):
        return -1
    count = 0
    for j in tied:
        tied[count] = j
        count += _tied(face, s, j)
    copy(dual, s.dual)
    copy(reduced_cost, s.reduced_cost)
    return count


@allocating
def _share(a: Matrix, p: Programme, s: State, ties: Ties, free: Ints) -> bool:
    """Pro rata in general: the least sum of MW^2 / MW offered that the network allows.

    The `free` columns move by z, and the slots make up for it.
    """
    count = len(free)
    most = len(s.basis) + count
    moving = np.empty(most, np.int64)
    rates = np.zeros((most, count))
    size = _responses(a, s, free, moving, rates)
    role = ties.columns[1]
    offered = 0
    for j in moving[:size]:
        offered += j != OPEN and role[j] == TIED and p.size[j] > 0
    position = np.zeros(offered)
    moves = np.zeros((count, offered))
    limits = np.empty((2 * size, count))
    slack = np.empty(2 * size)
    found = size - size  # a plain 0 would be compiled for twice
    placed = 0
    for k in range(size):
        j = moving[k]
        above = below = 0.0
        if j != OPEN and role[j] == TIED:
            above = s.x[j] - p.lower[j]
            below = p.upper[j] - s.x[j]
            if p.size[j] > 0:
                weight = 1 / np.sqrt(p.size[j])
                position[placed] = weight * s.x[j]
                for u in range(count):
                    moves[u, placed] = weight * rates[k, u]
                placed += 1
        found = _add_limit(limits, slack, found, 1.0, rates[k], above)
        found = _add_limit(limits, slack, found, -1.0, rates[k], below)
    if at_rest(position, moves):
        return True
    z = np.zeros(count)
    if not nearest(position, moves, limits[:found], slack[:found], z):
        return False
    for k in range(size):
        j = moving[k]
        if j != OPEN:
            s.x[j] = clip(s.x[j] + dot(rates[k], z), p.lower[j], p.upper[j])
    return True


@kernel
def _responses(a: Matrix, s: State, free: Ints, moving: Ints, rates: Floats) -> int:
    """List the columns, or open slots, that move with the free columns, and their rates.

    Returns how many there are. With reserve, most slots are not among them.
    """
    place = s.slots
    for r in range(len(place)):
        place[r] = -1
    size = len(free)
    for u, j in enumerate(free):
        moving[u] = j
        rates[u, u] = 1.0
        express(a, s, j)
        for r in range(len(place)):
            if abs(s.column[r]) > NEGLIGIBLE:
                if place[r] < 0:
                    place[r] = size
                    moving[size] = s.basis[r]
                    size += 1
                rates[place[r], u] = -s.column[r]
    return size


@inlined
def _add_limit(
    limits: Floats, slack: Floats, found: int, sign: float, rates: Floats, room: float
) -> int:
    """Add `sign * rates . z + room >= 0` to those found, if it could bind. Returns their number."""
    if room == np.inf:
        return found
    for u in range(len(rates)):
        limits[found, u] = sign * rates[u]
    slack[found] = room
    return found + 1


@allocating
def _prices(a: Matrix, p: Programme, s: State, ties: Ties) -> bool:
    """The prices nearest zero. A slot pins them only if its column is strictly within bounds."""
    rows = len(s.basis)
    count = 0
    for r in range(rows):
        s.slots[count] = r
        count += s.basis[r] == OPEN or not _inside(p, s, s.basis[r])
    position = np.empty(len(ties.price_rows))
    moves = np.empty((count, len(ties.price_rows)))
    for k, row in enumerate(ties.price_rows):
        position[k] = s.dual[row]
        for u in range(count):
            moves[u, k] = s.inverse[row, s.slots[u]]
    if at_rest(position, moves):
        return True
    shifts = np.empty((rows, count))  # how each row's dual moves with z
    for i in range(rows):
        for u in range(count):
            shifts[i, u] = s.inverse[i, s.slots[u]]
    limits = np.empty((2 * len(s.x), count))
    slack = np.empty(2 * len(s.x))
    found = _price_limits(a, p, s, shifts, limits, slack)
    z = np.zeros(count)
    if not nearest(position, moves, limits[:found], slack[:found], z):
        return False
    for i in range(rows):
        s.dual[i] += dot(shifts[i], z)
    return True


@kernel
def _price_limits(
    a: Matrix, p: Programme, s: State, shifts: Floats, limits: Floats, slack: Floats
) -> int:
    """A column that could rise must not become profitable, nor one that could fall unprofitable.

    Returns the number of limits.
    """
    shifted = s.level  # by row
    for i in range(len(shifted)):
        shifted[i] = dot(shifts[i], shifts[i]) > ROUNDING**2
    touched = s.rate  # by column: how many of its rows are shifted
    for j in range(len(touched)):
        touched[j] = shifted[a.first_row[j]]
    for k in range(len(a.other_row)):
        touched[a.other_column[k]] += shifted[a.other_row[k]]
    rates = s.column[: shifts.shape[1]]
    found = len(rates) - len(rates)  # a plain 0 would be compiled for twice
    for j in range(len(touched)):
        if not touched[j] or p.upper[j] <= p.lower[j]:
            continue
        clear(rates)
        for k in range(a.start[j], a.start[j + 1]):
            add(a.value[k], shifts[a.row[k]], rates)
        if dot(rates, rates) < NEGLIGIBLE**2:
            continue
        if p.upper[j] - s.x[j] > AT_BOUND_MW:
            found = _add_limit(limits, slack, found, -1.0, rates, s.reduced_cost[j])
        if s.x[j] - p.lower[j] > AT_BOUND_MW:
            found = _add_limit(limits, slack, found, 1.0, rates, -s.reduced_cost[j])
    return found
