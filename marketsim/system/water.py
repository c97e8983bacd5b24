"""The lakes' water balance, in units of energy."""

from dataclasses import dataclass

import numpy as np

from marketsim.system.assets import System
from marketsim.system.values import Floats


@dataclass(frozen=True)
class Water:
    """What is in each lake now, and what is flowing in."""

    stored_mwh: Floats
    inflow_mw: Floats

    def limit_mw(self, system: System, hours: float) -> Floats:
        """The most that each plant can run on its share of the water for `hours`."""
        fleet = system.fleet
        if not system.lakes:
            return np.full(len(fleet), np.inf)
        supply = self.stored_mwh / hours + self.inflow_mw
        return np.where(fleet.lake >= 0, supply[fleet.lake] * fleet.lake_share, np.inf)

    def after(self, system: System, output_mw: Floats, hours: float) -> tuple["Water", Floats]:
        """The water after running at `output_mw` for `hours`, and the MWh spilled meanwhile."""
        level = self.stored_mwh + (self.inflow_mw - release_mw(system, output_mw)) * hours
        kept = np.minimum(level, system.lake_capacity_mwh)
        # Rounding can leave an emptied lake a hair below zero.
        return Water(np.maximum(kept, 0.0), self.inflow_mw), level - kept


def release_mw(system: System, output_mw: Floats) -> Floats:
    by_lake = np.bincount(system.fleet.lake + 1, output_mw, len(system.lakes) + 1)
    return by_lake[1:].astype(float, copy=False)
