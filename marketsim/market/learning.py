"""The Roth-Erev rule, as Young, Poletti and Browne use it. docs/learning.md states it.

The repeated game compiles `pick`, `reinforce` and `reward`, and the agent calls them as they are,
so they are plain loops.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from marketsim.system.assets import System
from marketsim.system.values import LARGEST_PRICE, Floats, Fraction, Ints, Record

Row = Floats | list[float]  # Python loops over a list several times as fast
# A total outside these bounds is scaled back to them. That changes no proportion, and any real
# profit still swamps the first or vanishes beside the second.
LEAST, MOST = 1e-100, 1e100
LEARNING_SHARE = 0.05  # of capacity: smaller firms offer at cost


class Learning(Record):
    """The defaults are the paper's Table 3."""

    initial_propensity: Annotated[float, Field(ge=1e-12, le=1e15)] = 700_000  # s1
    experimentation: Fraction = 0.89  # epsilon
    recency: Annotated[float, Field(ge=0, lt=1)] = 0.07  # r
    own_weight: Fraction = 0.7  # psi
    prices: Annotated[int, Field(ge=2, le=10_001)] = 101  # K
    highest_price: Annotated[float, Field(gt=0, le=LARGEST_PRICE)] = 1000
    rule: Literal["modified", "original"] = "modified"
    temperature: Annotated[float, Field(ge=1e-12, le=1e15)] | None = None  # softmax, if given

    @property
    def grid(self) -> Floats:
        """The prices that a plant may offer, $/MWh."""
        return np.linspace(0, self.highest_price, self.prices)

    def lowest(self, cost: Floats) -> Ints:
        """Where on the grid each plant's choices start: `prices` if its cost is above them all."""
        return np.searchsorted(self.grid, cost - 1e-9)


def large_firms(system: System) -> list[str]:
    total_mw = dict.fromkeys(sorted(plant.firm for plant in system.plants), 0.0)
    for plant in system.plants:
        total_mw[plant.firm] += plant.capacity_mw
    least_mw = LEARNING_SHARE * sum(total_mw.values())
    return [firm for firm, mw in total_mw.items() if mw >= least_mw]


def pick(propensity: Row, draw: float, temperature: float, weights: Row) -> int:
    """The action that a uniform draw selects. A temperature of 0 means proportional choice.

    Softmax works in `weights`, which must be as long.
    """
    if temperature:
        top = 0.0
        for value in propensity:
            top = max(top, value)
        for k in range(len(propensity)):
            weights[k] = np.exp((propensity[k] - top) / temperature)
    else:
        weights = propensity
    rest = 0.0
    for k in range(len(weights)):
        rest += draw * weights[k]
    for k in range(len(weights) - 1):
        rest -= weights[k]
        if rest < 0:
            return k
    return len(weights) - 1


def reward(own_profit: float, firm_mean_profit: float, own_weight: float) -> float:
    """A loss counts as no profit, since a propensity cannot be negative."""
    return max(own_weight * own_profit + (1 - own_weight) * firm_mean_profit, 0.0)


def reinforce(
    propensity: Row,
    action: int,
    payoff: float,
    experimentation: float,
    recency: float,
    modified: bool,
) -> None:
    chosen = (1 - recency) * propensity[action] + (1 - experimentation) * payoff
    spill = experimentation / (len(propensity) - 1)
    kept, added = (1 - recency + spill, 0.0) if modified else (1 - recency, spill * payoff)
    total = 0.0
    for k in range(len(propensity)):
        # The floor keeps clear of subnormal numbers, on which processors are slow.
        value = propensity[k] * kept + added
        propensity[k] = value if value > LEAST * LEAST else LEAST * LEAST
        total += propensity[k]
    total += chosen - propensity[action]
    propensity[action] = chosen
    if not LEAST < total < MOST:
        scale = min(max(total, LEAST), MOST) / total
        for k in range(len(propensity)):
            propensity[k] *= scale
