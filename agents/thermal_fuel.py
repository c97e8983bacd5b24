"""What a thermal plant's fuel is worth to its owner, which is not always its quoted price."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from marketsim.system.values import Floats

CoalLimit = Annotated[float, Field(gt=0, le=100)] | None


def coal_cost(
    quoted: Floats | float, fuel_costs: Mapping[str, float], limit: float | None
) -> Floats | float:
    """$/MWh: the quoted cost, but at most `limit` times the least cost on gas.

    Huntly's coal comes off a stockpile, and its units can burn gas instead. So a jump in the price
    of coal alone does not reach their offers.
    """
    if limit is None or "gas" not in fuel_costs:
        return quoted
    return np.minimum(quoted, limit * fuel_costs["gas"])


def gas_share(fuel_costs: Mapping[str, float], ample_cost: float, scarcity: float) -> float:
    """The share of gas plant's capacity, above its minimum, for which there is gas to be had.

    Dear gas is scarce gas:    share = (ample_cost / least cost on gas) ^ scarcity, at most 1
    """
    cost = fuel_costs.get("gas", 0.0)
    if cost <= ample_cost:
        return 1.0
    return float((ample_cost / cost) ** scarcity)
