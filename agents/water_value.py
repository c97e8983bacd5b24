"""Offers hydro at the value of its water, on the storage curve of Young, Poletti and Browne."""

from datetime import timedelta
from typing import Annotated

import numpy as np
from pydantic import ConfigDict, Field, validate_call

from marketsim.agents.marginal_cost import MarginalCost, at_cost
from marketsim.market.agent import Offers, View, choose
from marketsim.system.assets import Fleet
from marketsim.system.calendar import PERIOD_HOURS
from marketsim.system.values import Duration, Floats, Fraction, Price, minutes

Curve = tuple[float, Annotated[float, Field(ge=-0.1, le=0.1)], float]
WINTER_MONTHS = range(3, 8)
BENCHMARK_DEVIATIONS = 1.8


class WaterValue:
    """Water is worth w exp(y D) + c $/MWh, with (w, y, c) for the season. Other plant is at cost.

    D is national storage less a benchmark, in GWh: its usual level less 1.8 standard deviations.
    The defaults are the paper's. Three settings go beyond it:

    - `markup` is added to the value, in $/MWh.
    - `own_lake_weight` blends in what D would be if every lake were as full as the plant's own.
    - `spread` offers the output above must-run along a rising curve, through these multiples of
      its price. Stations on one lake take turns along the curve, which makes a finer stack.
    """

    @validate_call(config=ConfigDict(allow_inf_nan=False))
    def __init__(
        self,
        *,
        summer: Curve = (130, -0.0017, -45),
        winter: Curve = (185, -0.0018, -28),
        markup: Price = 0,
        own_lake_weight: Fraction = 0,
        spread: Annotated[tuple[Annotated[float, Field(ge=0)], ...], Field(min_length=1)] = (1,),
        revalue_every: Annotated[Duration, Field(gt=timedelta(0))] = timedelta(hours=2),
    ) -> None:
        self.summer, self.winter, self.own_lake_weight = summer, winter, own_lake_weight
        self.spread, self.revalue_every = np.sort(spread), minutes(revalue_every)
        self.markup = markup
        self._latest: dict[str, tuple[int, Offers]] = {}

    def value(self, view: View) -> Floats:
        """$/MWh, for each lake."""
        lakes = view.lakes
        as_if = lakes.stored_mwh / lakes.capacity_mwh * lakes.capacity_mwh.sum()
        stored_gwh = (
            as_if * self.own_lake_weight + lakes.stored_mwh.sum() * (1 - self.own_lake_weight)
        ) / 1000
        gap_gwh = stored_gwh - (lakes.usual_gwh - BENCHMARK_DEVIATIONS * lakes.usual_sd_gwh)
        w, y, c = self.winter if view.time.month in WINTER_MONTHS else self.summer
        return np.asarray(w * np.exp(np.minimum(y * gap_gwh, 50)) + c + self.markup)

    def offer(self, view: View) -> Offers:
        if view.costs is not None:  # a real case has no lakes
            return MarginalCost().offer(view)
        turn, plants = view.minute // self.revalue_every, view.plants.plants[0].name
        if self._latest.get(plants, (None,))[0] != turn:
            self._latest[plants] = turn, self._revalue(view)
        return self._latest[plants][1]

    def _revalue(self, view: View) -> Offers:
        plants, lakes = view.plants, view.lakes
        hydro = plants.lake >= 0
        # No more than the lake could keep up through every period that can be offered.
        steady_mw = lakes.inflow_mw + lakes.stored_mwh / ((view.rules.horizon + 1) * PERIOD_HOURS)
        total_mw, value = plants.capacity_mw.copy(), np.zeros(len(plants))
        total_mw[hydro] = np.minimum(
            total_mw[hydro], steady_mw[plants.lake[hydro]] * plants.lake_share[hydro]
        )
        value[hydro] = self.value(view)[plants.lake[hydro]]
        plain = at_cost(view, total_mw, value)
        if self.spread.tolist() == [1] or not hydro.any():
            return plain
        must_run = np.minimum(plants.must_run_mw, total_mw)
        bands = max(view.rules.bands - 1, 1)
        along = (np.arange(bands) + _turns(plants)[:, None]) / bands
        multiple = np.interp(along, np.linspace(0, 1, len(self.spread)), self.spread)
        middle = plants.cost + plants.cost_slope * (must_run + total_mw) / 2 + value
        mw = np.column_stack([must_run, *[(total_mw - must_run) / bands] * bands])
        spread = view.offers(mw, np.column_stack([0 * middle, middle[:, None] * multiple]))
        return choose(hydro[:, None], spread, plain)


def _turns(plants: Fleet) -> Floats:
    """Evenly spaced points from 0 to 1 for each lake's stations, in order of name."""
    together, names = plants.lake == plants.lake[:, None], np.array(plants.names)
    return np.asarray(
        ((together & (names < names[:, None])).sum(axis=1) + 0.5) / together.sum(axis=1)
    )
