"""A generator-retailer's standing offers for its rivers, and when it revises them."""

import numpy as np

from marketsim.agents.reviews import moved_on
from marketsim.agents.river_offers import Rivers
from marketsim.market.book import furthest_apart
from marketsim.system.offers import Stacks
from marketsim.system.values import Bools, Floats

# A river's offer for a period stands until one of these has moved by more than this share.
PATIENCE_MW = 0.02  # of its capacity: its plan, or what is available
PATIENCE_PRICE = 0.04  # of the plan's price


class RiverBook:
    """Arrays are (period, station, ...). The last row is for periods that are yet to open."""

    def __init__(self, stations: int) -> None:
        self._first = 0  # the period of the first row
        # What each offer was built on: the river's planned and most MW, and the plan's price.
        self._basis = np.empty((0, stations, 3))
        self._offers: Stacks | None = None
        self._first_offers: Stacks | None = None  # kept only under a limit on rebids

    def revise(
        self,
        first: int,
        new: Stacks,
        rivers: Rivers,
        plan_mw: Floats,
        plan_price: Floats,
        rebid_limit_price: float | None,
    ) -> Stacks:
        """The offers to send: `new` for the rivers and periods whose basis has moved, or is NaN."""
        basis = np.stack([rivers.total(plan_mw), rivers.total(rivers.most_mw), plan_price], axis=-1)
        passed = first - self._first
        self._first = first
        old_basis = moved_on(self._basis, passed, len(basis), np.nan)
        self._basis = basis
        if self._offers is None:
            self._offers = self._first_offers = new
            return new

        change = np.abs(basis - old_basis)
        mw_limit = PATIENCE_MW * rivers.total(rivers.capacity_mw)
        stands = np.maximum(change[..., 0], change[..., 1]) <= mw_limit
        stands &= change[..., 2] <= PATIENCE_PRICE * plan_price
        rows = np.minimum(np.arange(len(basis)) + passed, len(self._offers.mw) - 1)
        if rebid_limit_price is not None:
            stands |= self._is_barred(new, rows, rivers, plan_mw, rebid_limit_price)
        stands = stands[..., None]
        self._basis = np.where(stands, old_basis, basis)
        mw = np.where(stands, self._offers.mw[rows], new.mw)
        price = np.where(stands, self._offers.price[rows], new.price)
        self._offers = Stacks(mw, price, np.zeros(mw.shape))
        return self._offers

    def _is_barred(
        self, new: Stacks, rows: np.ndarray, rivers: Rivers, plan_mw: Floats, limit: float
    ) -> Bools:
        """Whether any of a river's stations would move further from its first offer than it may.

        A period with no plan keeps the offer that was made ready for it, so that is its first.
        """
        assert self._first_offers
        first = self._first_offers = self._first_offers.take(rows, axis=0)
        first[-1] = new[-1]
        bands = new.mw.shape[-1]
        moved = furthest_apart(first.reshape(-1, bands), new.reshape(-1, bands))
        is_too_far = moved.reshape(plan_mw.shape) > limit
        is_barred = rivers.total(is_too_far.astype(float)) > 0
        is_barred[:-1] |= np.isnan(plan_mw[:-1])
        return is_barred
