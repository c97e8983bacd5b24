"""The most profitable times for one slow unit to be on and off, by dynamic programming."""

import math
from typing import NamedTuple

import numpy as np

from marketsim.system.values import Bools, Floats


class Unit(NamedTuple):
    """Times are in periods."""

    start_cost: float  # $
    least_on: int
    least_off: int


class Status(NamedTuple):
    """How a unit stands as a period begins."""

    is_on: bool
    periods: float  # for which it has been so

    def after(self, plan: Bools) -> "Status":
        """Once it has followed a plan."""
        status = self
        for is_on in plan.tolist():
            status = Status(is_on, status.periods + 1 if is_on == status.is_on else 1)
        return status


def best_plan(gain: Floats, can_run: Bools, can_start: Bools, unit: Unit, status: Status) -> Bools:
    """By period, whether to be on. `gain` is the $ that each period would earn with the unit on.

    Let ON[t] be the most that can be earned from period t by a unit that is on and free to stop,
    and OFF[t] likewise for one that is off and free to start. Both are 0 after the last period.

        ON[t]  = max(gain[t] + ON[t + 1], OFF[t + least_off])
        OFF[t] = max(OFF[t + 1], gain[t] + ... + gain[t + least_on - 1] - start_cost
                                 + ON[t + least_on])

    An outage stops the unit, even within its least time on. Where it makes no difference, the unit
    stays as it is.
    """
    count = len(gain)
    least_on = max(unit.least_on, 1)
    least_off = max(unit.least_off, 1)
    ends = np.minimum(np.arange(count) + least_on, count)
    total = np.concatenate([[0.0], gain.cumsum()])
    outages = np.concatenate([[0], (~can_run).cumsum()])
    may_start = can_start & (outages[ends] == outages[:-1])
    first_spell = np.where(may_start, total[ends] - total[:-1] - unit.start_cost, -math.inf)
    stops, starts = _choices(
        np.where(can_run, gain, -math.inf).tolist(), first_spell.tolist(), least_on, least_off
    )

    plan = np.zeros(count, dtype=bool)
    is_on = status.is_on
    t = int(max((least_on if is_on else least_off) - status.periods, 0))
    if is_on:
        first_outage = [*can_run[:t].tolist(), False].index(False)
        t = min(t, first_outage)
        plan[:t] = True
    while t < count:
        if is_on:
            stop = stops.index(True, t)
            plan[t:stop] = True
            t = stop + least_off
        else:
            start = starts.index(True, t)
            plan[start : start + least_on] = True
            t = start + least_on
        is_on = not is_on
    return plan


def _choices(
    gain: list[float], first_spell: list[float], least_on: int, least_off: int
) -> tuple[list[bool], list[bool]]:
    """By period: whether a unit that is free to stop does so, and one that is free to start.

    Both end with one more, which is true, so that a search for the next always ends.
    """
    count = len(gain)
    on = [0.0] * (count + least_on)
    off = [0.0] * (count + least_off)
    stops = [False] * count + [True]
    starts = [False] * count + [True]
    for t in reversed(range(count)):
        running = gain[t] + on[t + 1]
        stopping = off[t + least_off]
        if stopping > running:
            stops[t] = True
            on[t] = stopping
        else:
            on[t] = running
        waiting = off[t + 1]
        starting = first_spell[t] + on[t + least_on]
        if starting > waiting:
            starts[t] = True
            off[t] = starting
        else:
            off[t] = waiting
    return stops, starts
