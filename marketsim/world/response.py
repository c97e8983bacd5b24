"""How much load is free to step back: none of what was metered, and no more than there is."""

from dataclasses import replace

import numpy as np

from marketsim.system.assets import DRY_YEAR_LOAD
from marketsim.system.calendar import PERIOD_MINUTES
from marketsim.system.values import Bools, Floats, Ints
from marketsim.world.inputs import Inputs
from marketsim.world.series import Constant, Given, Layered, Recorded


class Response:
    """Arrays are by load, which is each row of plants.csv that has a fuel of `LOAD_FUELS`."""

    def __init__(self, inputs: Inputs) -> None:
        fleet = inputs.system.fleet
        self._plant = np.flatnonzero(fleet.loads)
        self._loads = fleet.subset(self._plant)
        self._is_dry_year = np.array([p.fuel == DRY_YEAR_LOAD for p in self._loads.plants], bool)
        self._same_node = np.equal.outer(self._loads.node, self._loads.node).astype(float)

        nodes = list(inputs.system.network.index)
        never = Constant(np.zeros(len(nodes)))
        demand = inputs.of("demand") if len(self._plant) else []
        # A user's own series is not metering, and lies over any that there is.
        flags = [_flagged(record, not isinstance(record, Given)) for record in demand]
        self._metered = Layered(never, nodes, flags)
        restored = [_flagged(record, True) for record in inputs.of("restored_load")]
        self._restored = Layered(never, nodes, restored)

    def is_metered(self, minutes: Ints) -> Bools:
        """(time, load): whether demand already holds whatever response it made."""
        metered = self._metered.at(minutes)[:, self._loads.node] > 0
        restored = self._restored.at(minutes)[:, self._loads.node] > 0
        return np.asarray(metered & ~(restored & self._is_dry_year))

    def metered_shares(self, start: int, end: int) -> dict[str, float]:
        """By name of each load that has capacity: the share of some time that `is_metered`."""
        shares = self.is_metered(np.arange(start, end, PERIOD_MINUTES)).mean(axis=0)
        pairs = zip(self._loads.plants, shares.tolist(), strict=True)
        return {load.name: share for load, share in pairs if load.capacity_mw}

    def limit(self, minutes: Ints, demand_mw: Floats, potential: Floats) -> None:
        """Lower the loads' columns of a (time, plant) `potential`, which is a share of capacity.

        Loads at one node that together exceed its demand are cut in proportion.
        """
        if not len(self._plant):
            return
        free = potential[:, self._plant] * ~self.is_metered(minutes)
        together_mw = (free * self._loads.capacity_mw) @ self._same_node
        there_mw = np.maximum(demand_mw[:, self._loads.node], 0.0)
        fits = np.divide(there_mw, together_mw, np.ones_like(free), where=together_mw > there_mw)
        potential[:, self._plant] = free * fits


def _flagged(record: Recorded, flag: bool) -> Recorded:
    """With 1 or 0 wherever it has a value."""
    return replace(record, values=np.where(np.isnan(record.values), np.nan, float(flag)))
