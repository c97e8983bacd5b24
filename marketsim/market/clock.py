"""The SimPy clock. Its processes hold no state, so a run can stop and resume at any event."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from itertools import count

import simpy

from marketsim.market.market import Event, Market
from marketsim.system.calendar import PERIOD_MINUTES, STEP_MINUTES, since_midnight
from marketsim.system.values import minutes

# Events at the same minute happen in this order.
OPEN, SETTLE, GATE, DISPATCH, LONG, SHORT, TRADE = range(7)
RANKS = 7


@dataclass(frozen=True)
class Routine:
    rank: int
    step: int  # it can be due only at multiples of this many minutes
    due: Callable[[int], bool]
    act: Callable[[], list[Event]]


def routines(market: Market, end: int) -> list[Routine]:
    """What happens, and when, in a run that stops at tick `end`."""
    rules = market.rules
    gate = minutes(rules.gate_closure)

    def cadence(periods: int, every: int, offset: int) -> Callable[[int], bool]:
        """Schedules count from local midnight."""
        return lambda minute: periods > 0 and since_midnight(minute) % every == offset

    times = [minutes(t) for t in (rules.long_every, rules.long_offset, rules.short_every)]
    long, short = cadence(rules.long_periods, *times[:2]), cadence(rules.short_periods, times[2], 0)
    step = math.gcd(PERIOD_MINUTES, gate, *times)
    opening = market.opening
    first_look = opening if market.scenario.grid and rules.long_periods else None

    def trade(minute: int) -> bool:
        return minute % step == 0 and (
            minute % PERIOD_MINUTES == 0 or long(minute) or short(minute)
        )

    def real_time() -> list[Event]:
        """Dispatch intervals that nothing comes between are cleared together, which is quicker."""
        until = market.minute + STEP_MINUTES
        while (
            until % PERIOD_MINUTES
            and until * RANKS + DISPATCH < end
            and not trade(until - STEP_MINUTES)
        ):
            until += STEP_MINUTES
        return market.dispatch(until)

    return [
        Routine(OPEN, PERIOD_MINUTES, lambda t: t == opening, market.trade),
        Routine(
            SETTLE,
            PERIOD_MINUTES,
            lambda t: t % PERIOD_MINUTES == 0 and t > opening,
            market.end_period,
        ),
        Routine(
            GATE,
            step,
            lambda t: (t + gate) % PERIOD_MINUTES == 0 or t == opening,
            market.close_gate,
        ),
        Routine(DISPATCH, STEP_MINUTES, lambda t: t == market.next_dispatch, real_time),
        Routine(
            LONG,
            step,
            lambda t: long(t) or t == first_look,
            partial(market.schedule, "long", rules.long_periods),
        ),
        Routine(SHORT, step, short, partial(market.schedule, "short", rules.short_periods)),
        Routine(TRADE, step, trade, market.trade),
    ]


def advance(
    market: Market,
    minute: int,
    rank: int = GATE,
    observe: Callable[[Event], object] = lambda event: None,
) -> None:
    """Run until just before the event of `rank` at `minute`: by default, just after settlement.

    SimPy's time counts ranks within minutes, so no two events are ever simultaneous.
    """
    env = simpy.Environment(market.minute * RANKS + market.rank)
    end, first = minute * RANKS + rank, market.minute

    def repeat(routine: Routine) -> Generator[simpy.Event, None, None]:
        for now in count(first - first % routine.step, routine.step):
            tick = now * RANKS + routine.rank
            if tick >= end:
                return
            if tick >= env.now and routine.due(now):
                yield env.timeout(tick - env.now)
                market.minute, market.rank = now, routine.rank
                events = routine.act()
                market.rank += 1
                for event in events:
                    observe(event)

    if end > env.now:
        for routine in routines(market, end):
            env.process(repeat(routine))
        env.run()
        market.minute, market.rank = minute, rank
