"""Offers hydro at a value of water that follows storage, fuel costs and recent inflow."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import ConfigDict, Field, validate_call

from marketsim.agents.thermal_fuel import CoalLimit, coal_cost
from marketsim.agents.water_value import WaterValue
from marketsim.market.agent import Lakes, View
from marketsim.system.values import Floats

Power = Annotated[float, Field(ge=0, le=10)]

USUAL_FUEL_COST = 100.0  # $/MWh
LOW_SHARE = 0.25  # of a lake, below which its owner begins to fear that it will run dry
EMPTY_MULTIPLE = 4.0
WETNESS_RANGE = (0.2, 5.0)  # recent inflow counts as no further than this from the usual
HIGHEST_VALUE = 3000.0  # $/MWh: beyond this, load is asked to save instead


class LakeValue(WaterValue):
    """A lake's water is worth `usual_value` $/MWh, times each of these factors:

        fuel      (gas cost / $100) ^ gas_power x (coal cost / $100) ^ coal_power
        nation    (usual national storage / national storage) ^ storage_power
        inflow    (usual inflow / recent inflow) ^ inflow_power, for the nation
        own lake  exp(own_lake x (its shortfall - the nation's)), as shares of their capacities
        empty     from 1 at a quarter full to 4 when empty
        spill     room / spill_margin, between 0 and 1

    A shortfall is the usual storage for the date, less the storage. Room is the share of the lake
    that would still be empty after its usual rise over the next 90 days. So water is worth nothing
    in a full lake, or in one that the wet season is bound to fill. Other plant is offered at cost.
    """

    @validate_call(config=ConfigDict(allow_inf_nan=False))
    def __init__(
        self,
        *,
        usual_value: Annotated[float, Field(ge=0, le=HIGHEST_VALUE)] = 90,
        gas_power: Power = 0.4,
        coal_power: Power = 0.4,
        coal_limit: CoalLimit = None,
        storage_power: Power = 1.5,
        inflow_power: Power = 0.6,
        own_lake: Annotated[float, Field(ge=0, le=50)] = 3,
        spill_margin: Annotated[float, Field(gt=0, le=1)] = 0.15,
    ) -> None:
        super().__init__()
        self.usual_value = usual_value
        self.gas_power = gas_power
        self.coal_power = coal_power
        self.coal_limit = coal_limit
        self.storage_power = storage_power
        self.inflow_power = inflow_power
        self.own_lake = own_lake
        self.spill_margin = spill_margin

    def value(self, view: View) -> Floats:
        """$/MWh, for each lake."""
        lakes = view.lakes
        national = self._fuel(view.fuel_costs) * self._nation(lakes) * self._inflow(lakes)
        value = self.usual_value * national * self._own_lake(lakes) * _empty(lakes)
        return np.asarray(np.minimum(value, HIGHEST_VALUE) * self._spill(lakes))

    def _fuel(self, costs: Mapping[str, float]) -> float:
        """A fuel that no plant burns counts for nothing."""
        gas = costs.get("gas", USUAL_FUEL_COST)
        coal = USUAL_FUEL_COST
        if "coal" in costs:
            coal = float(coal_cost(costs["coal"], costs, self.coal_limit))
        by_gas = (max(gas, 1) / USUAL_FUEL_COST) ** self.gas_power
        by_coal = (max(coal, 1) / USUAL_FUEL_COST) ** self.coal_power
        return float(by_gas * by_coal)

    def _nation(self, lakes: Lakes) -> float:
        stored_mwh = max(lakes.stored_mwh.sum(), 0.01 * lakes.capacity_mwh.sum())
        return float((lakes.season.usual_mwh.sum() / stored_mwh) ** self.storage_power)

    def _inflow(self, lakes: Lakes) -> float:
        usual_mw = lakes.season.usual_inflow_mw.sum()
        if not usual_mw:
            return 1.0
        least, most = WETNESS_RANGE
        wetness = min(max(lakes.season.recent_inflow_mw.sum() / usual_mw, least), most)
        return float(wetness**-self.inflow_power)

    def _own_lake(self, lakes: Lakes) -> Floats:
        shortfall_mwh = lakes.season.usual_mwh - lakes.stored_mwh
        national = shortfall_mwh.sum() / lakes.capacity_mwh.sum()
        beyond: Floats = shortfall_mwh / lakes.capacity_mwh - national
        return np.exp(self.own_lake * beyond)

    def _spill(self, lakes: Lakes) -> Floats:
        room = 1 - (lakes.stored_mwh + lakes.season.usual_rise_mwh) / lakes.capacity_mwh
        return np.minimum(np.maximum(room / self.spill_margin, 0.0), 1.0)


def _empty(lakes: Lakes) -> Floats:
    depth = np.maximum(1 - lakes.stored_mwh / lakes.capacity_mwh / LOW_SHARE, 0.0)
    return np.asarray(EMPTY_MULTIPLE**depth)
