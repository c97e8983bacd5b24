"""Chooses a market's stores, once, and speaks to them all as one."""

from collections.abc import Iterable
from functools import partial

from marketsim.clearing.auction import Auctions, Outcome, Start, join, rows_of
from marketsim.clearing.batteries import BatteryArrays
from marketsim.market.hooks import needs_rivers
from marketsim.market.scenario import Scenario
from marketsim.market.stores.batteries import Batteries
from marketsim.market.stores.lakes import PooledLakes
from marketsim.market.stores.rivers import RiverChains
from marketsim.market.stores.store import Asking, Level, Published, Solve, Store
from marketsim.system.values import Floats
from marketsim.world.world import World

NO_BATTERIES = BatteryArrays.none()


class Stores:
    """Each method calls that of every `Store`. There are always `lakes`, though maybe of none."""

    def __init__(self, scenario: Scenario, world: World, agents: Iterable[object]) -> None:
        """The `agents` are those that trade plant on a lake."""
        self._system = scenario.system
        chains = scenario.settings.hydro.rivers
        if chains is None:
            chains = any(map(needs_rivers, agents))
        self.follows_rivers = bool(chains and scenario.system.lakes)
        kind = RiverChains if self.follows_rivers else PooledLakes
        self.lakes = kind(scenario, world)
        self.all: list[Store] = [self.lakes]
        if scenario.system.fleet.batteries.any():
            self.all.append(Batteries(scenario))

    def begin(self, period: int) -> None:
        for store in self.all:
            store.begin(period)

    def limit(self, kind: str, available_mw: Floats) -> Floats:
        for store in self.all:
            available_mw = store.limit(kind, available_mw)
        return available_mw

    def for_compiled_engine(self, kind: str, available_mw: Floats) -> BatteryArrays | None:
        """What it needs to do the work of `clear` itself. None if it does not know every store."""
        batteries = NO_BATTERIES
        for store in self.all:
            if type(store) is Batteries:
                batteries = store.arrays(kind, available_mw)
            elif type(store) is not PooledLakes:
                return None
        return batteries

    def clear(
        self, solve: Solve, kind: str, available_mw: Floats, auctions: Auctions, start: Start
    ) -> Outcome:
        """Clear some auctions with `solve`: all at once, unless a store must step through them."""
        offered = (store.stepper(kind, available_mw, start) for store in self.all)
        steppers = [stepper for stepper in offered if stepper]
        if not steppers:
            return solve(auctions, start)
        outcomes = []
        for t in range(len(auctions)):
            step = solve
            for stepper in reversed(steppers):  # each wraps those after it
                step = partial(stepper, step, t)
            outcomes.append(step(rows_of(auctions, slice(t, t + 1)), start))
            start = start.after(self._system, outcomes[-1].output_mw)
        return join(outcomes)

    def dispatched(self, minute: int, output_mw: Floats, hours: float) -> None:
        for store in self.all:
            store.dispatched(minute, output_mw, hours)

    def publish(self, now: Asking) -> Published:
        published = Published()
        for store in self.all:
            store.publish(published, now)
        return published

    def end(self, output_mw: Floats) -> list[Level]:
        return [level for store in self.all for level in store.end(output_mw)]
