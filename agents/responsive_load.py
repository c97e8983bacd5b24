"""Load that drops out in any half hour in which power costs more than it is worth."""

from marketsim.market.agent import Offers, View
from marketsim.system.assets import LOAD_FUELS
from marketsim.system.errors import InputError
from marketsim.system.values import Floats


class ResponsiveLoad:
    """Offers to forgo each block of load at its `cost`, which is what that load is worth.

    A block that is worth more than the rules let it offer stays on. It offers each period once.
    """

    def __init__(self) -> None:
        self._next_period = 0

    def offer(self, view: View) -> Offers | None:
        rows = rows_from(view, self._next_period)
        self._next_period = int(view.periods[-1]) + 1
        if not view.available_mw[rows].any():
            return None
        worth = view.cost[rows]
        willing = (view.available_mw[rows] > 0) & (worth <= view.rules.highest_price)
        return one_band(view, rows, willing * view.plants.capacity_mw, worth)


def rows_from(view: View, period: int) -> slice:
    """The rows of a view's arrays for this period and those after it."""
    return slice(max(period - int(view.periods[0]), 0), None)


def one_band(view: View, rows: slice, mw: Floats, price: Floats) -> Offers:
    """Offers to forgo load in some of the open periods, from (period, plant) arrays."""
    for plant in view.plants.plants:
        if plant.fuel not in LOAD_FUELS:
            raise InputError(
                f"a strategy for load cannot offer {plant.name}, which is {plant.fuel}"
            )
    legal = view.offers(mw[..., None], price[..., None])
    return Offers(legal.mw, legal.price, periods=view.periods[rows])
