"""Schedules a battery's charging and discharging from predispatch prices."""

import statistics

import numpy as np
from scipy import sparse

from marketsim.clearing.solve.highs import KeptLP
from marketsim.market.agent import Offers, View
from marketsim.system.assets import BATTERY, CHARGING, Plant
from marketsim.system.calendar import PERIOD_HOURS
from marketsim.system.errors import InputError
from marketsim.system.values import Floats

MARGIN = 0.02  # $/MWh by which it undercuts, or outbids, the worth of its charge
PATIENCE = 1e-4  # $/MWh a period, so that of equal plans the earliest is chosen


class Battery:
    """A price-taker. It plans the most profitable use of its charge over the periods that have a
    predispatch price, and offers and bids those quantities at what the plan says charge is worth.

    So a planned trade goes ahead unless the price moves past that worth. What is left at the end of
    the plan is valued midway between what it would cost and fetch at the median price.
    """

    def __init__(self) -> None:
        self._solvers: dict[tuple[str, int], KeptLP] = {}

    def offer(self, view: View) -> Offers:
        plants, names = view.plants.plants, view.plants.names
        mw, price = np.zeros((2, len(view.periods), len(plants), 1))
        for p, plant in enumerate(plants):
            if plant.fuel not in (BATTERY, CHARGING) or view.charge_mwh is None:
                raise InputError(
                    f"the battery strategy cannot offer {plant.name}, which is {plant.fuel}"
                )
            count = int(np.append(np.isnan(view.price[:, p]), True).argmax())
            if plant.fuel == BATTERY and count:
                twin = names.index(f"{plant.name} {CHARGING}")
                # Where the plan's worth is not unique, rounding error must not choose it.
                charge_mwh = round(float(view.charge_mwh[p]), 6)
                outlook = view.price[:count, p], view.available_mw[:count, p]
                mw[:count, twin, 0], mw[:count, p, 0], worth = self._plan(
                    plant, charge_mwh, *outlook
                )
                price[:count, twin, 0] = worth * (plant.efficiency or 1) + MARGIN
                price[:count, p, 0] = worth + plant.cost - MARGIN
        return view.offers(mw, price)

    def _plan(
        self, plant: Plant, charge_mwh: float, price: Floats, available_mw: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """By period: MW in, MW out, and the worth of a stored MWh. Energy is in MW for a period."""
        count, efficiency = len(price), plant.efficiency or 1
        if (plant.name, count) not in self._solvers:
            one = sparse.eye_array(count, format="csc")
            stored = sparse.eye_array(count, k=-1, format="csc") - one
            self._solvers[plant.name, count] = KeptLP(
                sparse.hstack([efficiency * one, -one, stored], format="csc")
            )
        waiting = PATIENCE * np.arange(count)
        cost = np.concatenate([price + waiting, plant.cost - price + waiting, np.zeros(count)])
        usual_price = statistics.median(price.tolist())  # NumPy's is slow for so few
        cost[-1] = -max(usual_price * (1 + 1 / efficiency) / 2 - plant.cost / 2, 0)
        storage = np.full(count, (plant.storage_mwh or 0) / PERIOD_HOURS)
        upper = np.concatenate([available_mw, available_mw, storage])
        rhs = np.zeros(count)
        rhs[0] = -charge_mwh / PERIOD_HOURS
        x, worth, _ = self._solvers[plant.name, count].solve(cost, np.zeros(3 * count), upper, rhs)
        # It cannot do both at once, which the plan may want to at a negative price.
        net_mw = x[count : 2 * count] - x[:count]
        return np.maximum(-net_mw, 0), np.maximum(net_mw, 0), worth
