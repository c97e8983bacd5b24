"""True inflows: by lake, as the power they would yield, and by place on the river chains."""

import numpy as np

from marketsim.system.calendar import PERIODS_A_DAY, label
from marketsim.system.values import Floats
from marketsim.world.inputs import Inputs
from marketsim.world.runoff import Runoff
from marketsim.world.series import Constant, Layered, period_means, steps
from marketsim.world.streams import BLOCK, Blocks


class Inflows:
    """Recorded, or else drawn. A lake's inflow and that of its places always agree."""

    def __init__(self, inputs: Inputs, seed: int) -> None:
        self._inputs = inputs
        self._drawn = DrawnInflows(inputs, seed)
        self._lakes = [lake.name for lake in inputs.system.lakes]
        self._records = inputs.of("inflow", "inflow_cumecs")
        self._days = Blocks(PERIODS_A_DAY)  # columns are the lakes, then the chains' places

    def mw(self, period: int) -> Floats:
        """By lake."""
        if not self._records:
            return self._drawn.mw(period)
        return self._days.window(self._day, period, 1)[0, : len(self._lakes)].copy()

    def cumecs(self, period: int) -> Floats:
        """By place of the system's rivers."""
        rivers, chains = self._inputs.system.catchments, self._inputs.chains
        assert rivers and chains
        if self._records and rivers.rivers.places == chains.rivers.places:
            return self._days.window(self._day, period, 1)[0, len(self._lakes) :].copy()
        return rivers.inflow_cumecs(self.mw(period))

    def mean_cumecs(self, periods: range) -> Floats:
        rivers = self._inputs.system.catchments
        assert rivers
        if self._records:
            return np.asarray(np.mean([self.cumecs(period) for period in periods], axis=0))
        return rivers.inflow_cumecs(np.mean([self.mw(period) for period in periods], axis=0))

    def by_period(self, first: int, count: int) -> Floats:
        """MW, as (period, lake)."""
        if self._records:
            return self._days.window(self._day, first, count)[:, : len(self._lakes)].copy()
        return self._drawn.by_period(first, count)

    def _day(self, day: int) -> Floats:
        chains = self._inputs.chains
        assert chains
        first = day * PERIODS_A_DAY
        mw = self._drawn.by_period(first, PERIODS_A_DAY)
        cumecs = chains.inflow_cumecs(mw)
        in_lake = chains.lake[:, None] == np.arange(len(self._lakes))  # (place, lake)
        mw_per_cumec = in_lake * chains.rivers.mw_per_cumec[:, None]
        for record in self._records:
            by_lake = record.quantity == "inflow"
            names = self._lakes if by_lake else chains.rivers.places
            alone = Layered(Constant(np.full(len(names), np.nan)), names, [record])
            given = period_means(alone.at(steps(first, PERIODS_A_DAY))) * self._inputs.inflow_scale
            has = ~np.isnan(given)
            if by_lake:
                mw = np.where(has, given, mw)
                cumecs = np.where(has[:, chains.lake], chains.inflow_cumecs(mw), cumecs)
            else:
                cumecs = np.where(has, given, cumecs)
                mw = np.where(has @ in_lake, cumecs @ mw_per_cumec, mw)
        return np.hstack([mw, cumecs])


class DrawnInflows:
    """Daily inflows: each month's mean times a persistent random factor whose mean is 1."""

    def __init__(self, inputs: Inputs, seed: int) -> None:
        self._mean_mw = inputs.seasons.inflow_mw * inputs.inflow_scale
        self._runoff = [Runoff(lake, seed) for lake in inputs.system.lakes]
        self._factors = Blocks(BLOCK)

    def _block(self, number: int) -> Floats:
        factors = np.ones((BLOCK, len(self._runoff)))
        for k, runoff in enumerate(self._runoff):
            factors[:, k] = runoff.block(number)
        return factors

    def mw(self, period: int) -> Floats:
        day = label(period)[0]
        return np.asarray(
            self._mean_mw[day.month - 1] * self._factors.window(self._block, day.toordinal(), 1)[0]
        )

    def by_period(self, first: int, count: int) -> Floats:
        days = [label(period)[0].toordinal() for period in range(first, first + count)]
        _, starts, day = np.unique(days, return_index=True, return_inverse=True)
        return np.asarray(np.array([self.mw(first + t) for t in starts.tolist()])[day])
