"""Pooled lakes: each river system is one store of energy, on which all its stations draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from marketsim.clearing.auction import Auctions, Outcome, Start
from marketsim.market.agent import Lakes, read_only
from marketsim.market.scenario import Scenario
from marketsim.market.stores.store import (
    Asking,
    Level,
    LevelTable,
    Published,
    Solve,
    Stepper,
    Store,
)
from marketsim.market.stores.worth import WaterWorth
from marketsim.system.assets import System
from marketsim.system.calendar import PERIOD_HOURS
from marketsim.system.values import Floats
from marketsim.system.water import Water, release_mw
from marketsim.world.world import World


@dataclass(frozen=True)
class LakeLevel:
    """By lake: what it held as a period ended, and its mean flows during it."""

    stored_mwh: Floats
    inflow_mw: Floats
    spill_mw: Floats

    @classmethod
    def table(cls, system: System, levels: Sequence[Self], output_mw: Floats) -> LevelTable:
        columns = {
            "stored_gwh": np.array([level.stored_mwh for level in levels]) / 1000,
            "inflow_mw": np.array([level.inflow_mw for level in levels]),
            "release_mw": release_mw(system, output_mw),
            "spill_mw": np.array([level.spill_mw for level in levels]),
        }
        return LevelTable("storage", "lake", [lake.name for lake in system.lakes], columns)


class PooledLakes(Store):
    """The engine is given `water`, and holds each plant's output to its share of it."""

    def __init__(self, scenario: Scenario, world: World) -> None:
        self.scenario = scenario
        self.world = world
        self.system = scenario.system
        self._start = scenario.span[0]
        opening_mwh = world.opening_mwh(self._start)
        self.water = Water(opening_mwh, np.zeros(len(opening_mwh)))

    def begin(self, period: int) -> None:
        self.water = Water(self.water.stored_mwh, self.world.inflows.mw(period))
        self._spill_mwh = np.zeros(len(self.system.lakes))

    def stepper(self, kind: str, available_mw: Floats, start: Start) -> Stepper | None:
        """Reserve fits within a plant's offer, so near the bottom of a lake that is cut too."""
        if not (self.system.reserve and start.water):
            return None
        if start.water.safe_intervals(self.system, start.hours) >= len(available_mw):
            return None
        return self._within_water

    def _within_water(self, solve: Solve, t: int, auction: Auctions, start: Start) -> Outcome:
        assert start.water
        limit_mw = start.water.limit_mw(self.system, start.hours)
        auction.offers.mw[0] = auction.offers[0].fill(limit_mw)
        return solve(auction, start)

    def dispatched(self, minute: int, output_mw: Floats, hours: float) -> None:
        if minute < self._start:  # until then, lakes hold their opening level
            return
        self.water, spilled_mwh = self.water.after(self.system, output_mw, hours)
        self._spill_mwh = self._spill_mwh + spilled_mwh

    def publish(self, published: Published, now: Asking) -> None:
        published.lakes = self._lakes(now.minute, None)

    def _lakes(self, minute: int, storage_mm3: Floats | None) -> Lakes:
        return Lakes(
            read_only(self.water.stored_mwh.copy()),
            read_only(self.system.lake_capacity_mwh.copy()),
            read_only(self.water.inflow_mw.copy()),
            *self.world.usual_storage_gwh(minute),
            storage_mm3,
            self.world.hydrology.at(minute),
        )

    def end(self, output_mw: Floats) -> list[Level]:
        spill_mw = self._spill_mwh / PERIOD_HOURS
        return [LakeLevel(self.water.stored_mwh, self.water.inflow_mw, spill_mw)]

    def worth(self, stored_mwh: Floats, mean_price: float) -> Floats:
        return WaterWorth(self.scenario).per_mwh(stored_mwh)
