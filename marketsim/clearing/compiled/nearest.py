"""The small least-squares problem with limits that both of the rules for ties come down to."""

from typing import NamedTuple

import numpy as np

from marketsim.clearing.compiled.algebra import add, clear, copy, dot
from marketsim.clearing.compiled.jit import allocating, inlined, kernel
from marketsim.clearing.solve.ties import NEGLIGIBLE
from marketsim.system.values import Floats, Ints


class Room(NamedTuple):
    """Arrays to work in, so that the loops can be kernels that make none."""

    active: Ints  # the limits that hold z where it is
    along: Floats  # (direction, z)
    effect: Floats  # (direction, position)
    step: Floats
    weights: Floats
    rates: Floats  # by limit: how fast the step uses up its slack
    parts: Floats  # for `_fit`, as is the next
    rest: Floats


@inlined
def at_rest(position: Floats, moves: Floats) -> bool:
    """Is the position as near to zero as these moves could bring it, even with no limits?"""
    resting = True
    for u in range(len(moves)):
        resting &= abs(dot(moves[u], position)) < NEGLIGIBLE
    return resting


@allocating
def nearest(position: Floats, moves: Floats, limits: Floats, slack: Floats, z: Floats) -> bool:
    """From z = 0, minimise |position + z moves| with limits z + slack >= 0. False if it cannot.

    The method is that of `ties._nearest`. `position` and `slack` move with z.
    """
    size = len(z)
    room = Room(
        np.zeros(size, np.int64),
        np.zeros((size, size)),
        np.zeros((size, len(position))),
        np.zeros(size),
        np.zeros(size),
        np.zeros(len(slack)),
        np.zeros((size, size)),
        np.zeros(max(size, len(position))),
    )
    return _descend(position, moves, limits, slack, z, room)


@kernel
def _descend(
    position: Floats, moves: Floats, limits: Floats, slack: Floats, z: Floats, room: Room
) -> bool:
    active = room.active
    along = room.along
    effect = room.effect
    step = room.step
    weights = room.weights
    rates = room.rates
    size = len(z)
    count = size - size  # a plain 0 would be compiled for twice
    for _ in range(100 + 10 * len(slack)):
        free = _along(limits, active, count, along)
        for u in range(free):
            clear(effect[u])
            for v in range(size):
                if along[u, v]:
                    add(along[u, v], moves[v], effect[u])
        _fit(effect, free, position, room)
        clear(step)
        for u in range(free):
            add(-weights[u], along[u], step)
        least_rate = NEGLIGIBLE * (0.01 + np.sqrt(dot(step, step)))
        reach = 1.0
        met = -1
        for k in range(len(slack)):
            rate = rates[k] = -dot(limits[k], step)
            if rate > least_rate and max(slack[k], 0.0) < reach * rate:
                reach = max(slack[k], 0.0) / rate
                met = k
        add(reach, step, z)
        for u in range(size):
            add(reach * step[u], moves[u], position)
        add(-reach, rates, slack)
        if met >= 0:
            if size == 1:
                return True
            active[count] = met
            count += 1
            continue
        for u in range(size):
            step[u] = dot(moves[u], position)
        for u in range(count):
            copy(limits[active[u]], along[u])
        _fit(along, count, step, room)
        weakest = 0
        strongest = 0.0
        for u in range(count):
            weakest = u if weights[u] < weights[weakest] else weakest
            strongest = max(strongest, weights[u])
        if not count or weights[weakest] > -NEGLIGIBLE * (1 + strongest):
            return True
        count -= 1
        active[weakest] = active[count]
    return False


@kernel
def _along(limits: Floats, active: Ints, count: int, along: Floats) -> int:
    """Fill the first rows of `along` with directions that no active limit feels, and count them."""
    free = len(along)
    for u in range(free):
        clear(along[u])
        along[u, u] = 1.0
    for h in range(count):
        limit = limits[active[h]]
        best = 0
        largest = 0.0
        for u in range(free):
            rate = dot(limit, along[u])
            if abs(rate) > abs(largest):
                best = u
                largest = rate
        for u in range(free):
            rate = dot(limit, along[u])
            if rate and u != best:
                add(-rate / largest, along[best], along[u])
        free -= 1
        copy(along[free], along[best])
    return free


@kernel
def _fit(vectors: Floats, count: int, target: Floats, room: Room) -> None:
    """Find the `weights` on the first `count` vectors that come nearest a target, by Gram-Schmidt.

    The vectors are overwritten. One that adds nothing to those before it gets no weight.
    """
    weights = room.weights
    parts = room.parts
    rest = room.rest[: len(target)]
    copy(target, rest)
    for u in range(count):
        square = dot(vectors[u], vectors[u])
        weights[u] = 0.0
        clear(parts[u])
        if square > NEGLIGIBLE**2:
            weights[u] = dot(vectors[u], rest) / square
            add(-weights[u], vectors[u], rest)
            for v in range(u + 1, count):
                parts[u, v] = dot(vectors[u], vectors[v]) / square
                if parts[u, v]:
                    add(-parts[u, v], vectors[u], vectors[v])
    for u in range(count - 1, -1, -1):
        weights[u] -= dot(parts[u, :count], weights)
