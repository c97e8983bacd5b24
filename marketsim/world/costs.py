"""What each plant costs to run, and what it must run, as these change with time.

cost = upkeep + heat rate x (fuel price + tonnes per GJ x carbon price)
$/MWh  $/MWh    GJ/MWh       $/GJ                         $/tonne
"""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from marketsim.system.assets import Fleet
from marketsim.system.calendar import PERIOD_MINUTES
from marketsim.system.values import Floats, Ints
from marketsim.world.inputs import Inputs
from marketsim.world.series import (
    CARBON,
    FOR_EVER,
    Constant,
    Layered,
    Recorded,
    period_means,
    steps,
)


class Costs:
    def __init__(self, inputs: Inputs) -> None:
        self._fleet = fleet = inputs.system.fleet
        uses = [use for use in inputs.system.fuel_uses if use.plant in fleet.names]
        self._burners = [fleet.names.index(use.plant) for use in uses]
        self._upkeep = np.array([use.upkeep for use in uses])
        self._heat_rate = np.array([use.heat_rate for use in uses])
        self._co2_per_gj = np.array([use.co2_per_gj or 0.0 for use in uses])
        # A plant's own fuel price wins over the scenario's, and a recorded one over both.
        self._fuel = Layered(
            Constant(np.array([use.price_per_gj or 0.0 for use in uses])),
            ["" if use.own_price else use.fuel for use in uses],
            [each for each in inputs.dated if each.quantity == "fuel_price"],
        )
        self._fuel.lay(
            ["" if use.fixed_price else use.fuel for use in uses],
            [each for each in inputs.records if each.quantity == "fuel_price"],
        )
        carbon = Constant(np.array([inputs.fuels.carbon_price], dtype=float))
        self._carbon = Layered(carbon, [CARBON], inputs.of("carbon_price"))
        self._whole = Layered(Constant(fleet.cost), fleet.names, inputs.of("cost"))
        self._must_run = Layered(Constant(fleet.must_run_mw), fleet.names, inputs.of("must_run"))

        parts = self._fuel, self._carbon, self._whole, self._must_run
        records = [record for part in parts for record in part.records]
        self.are_given = bool(records)
        self._foreseen = _changes([record for record in records if record.foreseen])
        self._unforeseen = _changes([record for record in records if not record.foreseen])
        self._latest: tuple[range, Fleet] | None = None  # and the periods for which it holds
        self._by_fuel: tuple[Fleet, dict[str, float]] | None = None

    def at(self, minutes: Ints, now: int = FOR_EVER) -> Floats:
        """$/MWh by plant, as it turns out, or as it is expected `now`."""
        carbon = self._carbon.at(minutes, now) * self._co2_per_gj
        burnt = self._heat_rate * (self._fuel.at(minutes, now) + carbon)
        cost = np.tile(self._fleet.cost, (len(minutes), 1))
        if self._fuel.records or self._carbon.records:
            cost[:, self._burners] = np.round(self._upkeep + burnt, 6)
        whole = self._whole.recorded(minutes, now)
        return np.where(np.isnan(whole), cost, whole)

    def by_period(self, first: int, count: int, now: int = FOR_EVER) -> Fleet:
        """The fleet, whose `cost` and `must_run_mw` here are (period, plant)."""
        minutes = steps(first, count)
        must_run_mw = np.minimum(self._must_run.at(minutes, now), self._fleet.capacity_mw)
        cost = period_means(self.at(minutes, now))
        return replace(self._fleet, cost=cost, must_run_mw=period_means(must_run_mw))

    def fleet(self, period: int) -> Fleet:
        """As it is in a period. It is the same object for as long as nothing changes."""
        if not self.are_given:
            return self._fleet
        if self._latest is None or period not in self._latest[0]:
            minute = period * PERIOD_MINUTES
            until = min(self.next_foreseen(minute), self.next_news(minute)) // PERIOD_MINUTES
            periods = range(period, max(until, period + 1))
            self._latest = periods, self.by_period(period, 1).in_period(0)
        return self._latest[1]

    def by_fuel(self, period: int) -> Mapping[str, float]:
        """The least $/MWh at which any plant runs on each fuel, from published prices."""
        fleet = self.fleet(period)
        if self._by_fuel is None or self._by_fuel[0] is not fleet:
            least: dict[str, float] = {}
            for plant, cost in zip(fleet.plants, fleet.cost.tolist(), strict=True):
                least[plant.fuel] = min(cost, least.get(plant.fuel, cost))
            self._by_fuel = fleet, least
        return dict(self._by_fuel[1])

    def next_foreseen(self, minute: int) -> int:
        """When the next change comes, of those that traders know of in advance."""
        return self._foreseen[bisect_right(self._foreseen, minute)]

    def next_news(self, minute: int) -> int:
        """Likewise, of those that they learn of only as they happen."""
        return self._unforeseen[bisect_right(self._unforeseen, minute)]


def _changes(records: list[Recorded]) -> list[int]:
    """The minutes at which any value changes, in order, and then one that never comes."""
    found = {FOR_EVER}
    for record in records:
        differs = (record.values[1:] != record.values[:-1]).any(axis=1)
        found.update(record.edges[np.r_[True, differs, True]].tolist())
    return sorted(found)
