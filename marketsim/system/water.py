"""The lakes' water balance, in units of energy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from marketsim.system.assets import System
from marketsim.system.values import LARGEST_PRICE, Floats

# Of Young, Poletti and Browne's water-value curve: its winter, and how far below usual storage
# its benchmark lies.
WINTER_MONTHS = range(3, 8)
BENCHMARK_DEVIATIONS = 1.8
INDEX_FUELS = ("gas", "coal")  # which stored water displaces
FuelPower = Annotated[float, Field(ge=0, le=3)]
FuelReference = Annotated[float, Field(ge=1, le=LARGEST_PRICE)]  # $/MWh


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

    def safe_intervals(self, system: System, hours: float) -> int:
        """For how many intervals no lake can limit its plant, however hard it runs."""
        most_mwh = np.maximum(system.lake_capacity_mw * hours, 1e-9)
        return int((self.stored_mwh / most_mwh).min(initial=1e9))

    def after(self, system: System, output_mw: Floats, hours: float) -> tuple["Water", Floats]:
        """The water after running at (interval, plant) outputs, and the MWh spilled meanwhile."""
        gain = (self.inflow_mw - release_mw(system, output_mw)) * hours
        level = self.stored_mwh + np.add.accumulate(gain)
        # All that would ever have risen above the brim has been spilled.
        spilled = np.maximum(np.maximum.reduce(level) - system.lake_capacity_mwh, 0.0)
        # Rounding can leave an emptied lake a hair below zero.
        return Water(np.maximum(level[-1] - spilled, 0.0), self.inflow_mw), spilled


def release_mw(system: System, output_mw: Floats) -> Floats:
    """From (interval, plant) to (interval, lake)."""
    return output_mw @ system.on_lake


def water_value(curve: tuple[float, float, float], gap_gwh: Floats) -> Floats:
    """$/MWh on the curve (w, y, c) of Young, Poletti and Browne, by storage above the benchmark."""
    w, y, c = curve
    return np.asarray(w * np.exp(np.minimum(y * gap_gwh, 50)) + c)


def fuel_factor(fuel_costs: Mapping[str, float], power: float, reference: float) -> float:
    """What water's value is multiplied by, given the least running cost on each fuel in $/MWh.

    factor = (index / reference) ^ power, where index = sqrt(cost on gas x cost on coal)

    With only one of those fuels, the index is its cost, and with neither the factor is 1.
    A cost under $1 counts as $1.
    """
    costs = [max(fuel_costs[fuel], 1.0) for fuel in INDEX_FUELS if fuel in fuel_costs]
    if not costs:
        return 1.0
    index = np.prod(costs) ** (1 / len(costs))
    return float((index / reference) ** power)
