"""The two shapes in which a generator-retailer offers a river: its supply curve, and a ladder.

A river is all of one firm's stations on one lake. Arrays are (period, station) unless they say
otherwise, and a station has its river's figures. Each has only five bands, so the stations take
turns along the river's prices, which makes the steps of the whole river finer.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marketsim.system.values import Bools, Floats

NEAR_ZERO = 0.01  # $/MWh. Only what must run is offered at $0, so that it runs first
# The ladder's tranches next to the plan: each one's share of the station, and the range of its
# price over the river's stations, in multiples of the water's value above the plan's price.
BELOW_SHARE, BELOW_PRICES = 0.10, (-0.75, 0.0)
ABOVE_SHARE, ABOVE_PRICES = 0.07, (0.0, 0.5)
REST_PRICES = (0.5, 3.0)
STANDBY_PRICES = (600.0, 5000.0)  # $/MWh, spaced by equal ratios


@dataclass(frozen=True)
class Rivers:
    """A river's supply curve is a straight line in its output Q:

    price = cost + value x (1 + slope x (Q - anchor) / capacity), and at least `NEAR_ZERO`
    """

    together: Floats  # (station, station): 1 where they are of one river
    turn: Floats  # by station, from 0 to 1
    capacity_mw: Floats  # by station, its own
    least_mw: Floats  # its own, which it must run
    most_mw: Floats  # its own, short of what it keeps on standby
    cost: Floats
    value: Floats  # by station: its water's, in $/MWh
    anchor_mw: Floats
    slope: float

    def total(self, mw: Floats) -> Floats:
        """From each station's MW to its river's."""
        return mw @ self.together

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        """The river's least MW, and the MW that it can choose to run above that."""
        least_mw = self.total(self.least_mw)
        return least_mw, self.total(self.most_mw) - least_mw

    @cached_property
    def _total_capacity_mw(self) -> Floats:
        return np.maximum(self.total(self.capacity_mw), 1e-9)  # it may all be retired

    def loading(self, output_mw: Floats) -> Floats:
        """How far the stations' outputs take the river from its least to its most, 0 to 1."""
        least_mw, range_mw = self._range
        share = (self.total(output_mw) - least_mw) / np.maximum(range_mw, 1e-9)
        return np.minimum(np.maximum(share, 0.0), 1.0)

    def price(self, loading: Floats) -> Floats:
        """$/MWh on the supply curve."""
        least_mw, range_mw = self._range
        beyond = (least_mw + loading * range_mw - self.anchor_mw) / self._total_capacity_mw
        return np.maximum(self.cost + self.value * (1 + self.slope * beyond), NEAR_ZERO)

    def bands(self, on_ladder: Bools, loading: Floats, width: float) -> tuple[Floats, Floats]:
        """MW and prices by band: the ladder or else the curve, and then standby."""
        ladder_mw, ladder_prices = self.ladder(loading, width)
        curve_mw, curve_prices = self.curve()
        mw = np.where(on_ladder, ladder_mw, curve_mw)
        prices = np.where(on_ladder, ladder_prices, curve_prices)
        return self._with_standby(mw, prices)

    def curve(self) -> tuple[list[Floats], list[Floats]]:
        """Each band's MW and prices: what must run, and three steps of the supply curve."""
        third_mw = (self.most_mw - self.least_mw) / 3
        steps = self.price((np.arange(3)[:, None, None] + self.turn) / 3)
        mw = [self.least_mw, third_mw, third_mw, third_mw]
        return mw, [np.zeros(third_mw.shape), *steps]

    def ladder(self, loading: Floats, width: float) -> tuple[list[Floats], list[Floats]]:
        """Each band's MW and prices, around a plan to run at this `loading`.

        Nearly all of the plan is offered near $0, then one tranche below its price, and two above
        it. `width` multiplies the sizes of the two tranches next to the plan.
        """
        plan_mw = self.least_mw + loading * (self.most_mw - self.least_mw)
        below_mw = np.minimum(width * BELOW_SHARE * self.most_mw, plan_mw - self.least_mw)
        above_mw = np.minimum(width * ABOVE_SHARE * self.most_mw, self.most_mw - plan_mw)
        firm_mw = plan_mw - below_mw
        mw = [firm_mw, below_mw, above_mw, self.most_mw - plan_mw - above_mw]

        plan_price = self.price(loading)
        unit = np.maximum(self.value, plan_price - self.cost)
        prices = [np.where(firm_mw > self.least_mw + 1e-6, NEAR_ZERO, 0.0)]
        for low, high in (BELOW_PRICES, ABOVE_PRICES, REST_PRICES):
            price = plan_price + unit * (low + (high - low) * self.turn)
            prices.append(np.maximum(price, 2 * NEAR_ZERO))
        return mw, prices

    def _with_standby(self, mw: Floats, prices: Floats) -> tuple[Floats, Floats]:
        """From (band, period, station) to (period, station, band), with one more band.

        That takes the rest of the capacity, which the market cuts to what is there.
        """
        low, high = STANDBY_PRICES
        standby = np.maximum(low * (high / low) ** self.turn, 1.2 * prices[-1])
        standby = np.where(self.value > 0, standby, prices[-1])
        rest_mw = self.capacity_mw - self.most_mw
        return _bands_last(mw, rest_mw), _bands_last(prices, standby)


def _bands_last(by_band: Floats, one_more: Floats) -> Floats:
    return np.concatenate([by_band, one_more[None]]).transpose(1, 2, 0).copy()
