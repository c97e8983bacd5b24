"""Offers hydro at the value of its water, on the storage curve of Young, Poletti and Browne."""

from collections import defaultdict
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import ConfigDict, Field, validate_call

from marketsim.agents.cut_offers import CutOffers
from marketsim.agents.marginal_cost import MarginalCost, after, at_cost
from marketsim.market.agent import Offers, View, choose
from marketsim.market.hooks import Steady
from marketsim.system.assets import Fleet, System
from marketsim.system.calendar import PERIOD_HOURS
from marketsim.system.values import Duration, Floats, Fraction, Price, TradingDate, minutes
from marketsim.system.water import (
    BENCHMARK_DEVIATIONS,
    WINTER_MONTHS,
    FuelPower,
    FuelReference,
    fuel_factor,
    water_value,
)

Curve = tuple[float, Annotated[float, Field(ge=-0.1, le=0.1)], float]


class WaterValue(MarginalCost):
    """Water is worth w exp(y D) + c $/MWh, with (w, y, c) for the season. Other plant is at cost.

    D is national storage less a benchmark, in GWh: its usual level less 1.8 standard deviations.
    The defaults are the paper's. These settings go beyond it:

    - `fuel_power` makes water follow fuel. The curve is multiplied by (index / `fuel_reference`)
      to this power, where the index is the geometric mean of the least $/MWh on gas and on coal.
    - `markup` is added to the value, in $/MWh.
    - `own_lake_weight` blends in what D would be if every lake were as full as the plant's own.
    - `spread` offers the output above must-run along a rising curve, through these multiples of
      its price. Stations on one lake take turns along the curve, which makes a finer stack.

    Given a `file` of SDDP cuts, water is worth what they say at the current storage, and none of
    those settings applies.
    """

    @validate_call(config=ConfigDict(allow_inf_nan=False))
    def __init__(
        self,
        *,
        file: Path | None = None,
        first_week: TradingDate | None = None,
        summer: Curve = (130, -0.0017, -45),
        winter: Curve = (185, -0.0018, -28),
        fuel_power: FuelPower = 0,
        fuel_reference: FuelReference = 100,
        markup: Price = 0,
        own_lake_weight: Fraction = 0,
        spread: Annotated[tuple[Annotated[float, Field(ge=0)], ...], Field(min_length=1)] = (1,),
        revalue_every: Annotated[Duration, Field(gt=timedelta(0))] = timedelta(hours=2),
    ) -> None:
        self.summer, self.winter, self.own_lake_weight = summer, winter, own_lake_weight
        self.spread, self.revalue_every = np.sort(spread), minutes(revalue_every)
        self.markup, self.file, self.first_week = markup, file, first_week
        self.fuel_power = fuel_power
        self.fuel_reference = fuel_reference
        self._cuts: CutOffers | None = None
        self._valued: dict[str, tuple[int, Fleet, Offers]] = {}
        self._curve: tuple[Fleet, Floats] | None = None

    @property
    def needs_rivers(self) -> bool:
        return self.file is not None

    def validate_system(self, system: System) -> None:
        self._cuts = CutOffers(self.file, self.first_week, system) if self.file else None

    def value(self, view: View) -> Floats:
        """$/MWh, for each lake."""
        if self._cuts:
            return self._cuts.routing.by_lake(self._cuts.worth(view))
        lakes = view.lakes
        as_if = lakes.stored_mwh / lakes.capacity_mwh * lakes.capacity_mwh.sum()
        national = lakes.stored_mwh.sum(axis=-1, keepdims=True)
        stored_gwh = (as_if * self.own_lake_weight + national * (1 - self.own_lake_weight)) / 1000
        gap_gwh = stored_gwh - (lakes.usual_gwh - BENCHMARK_DEVIATIONS * lakes.usual_sd_gwh)
        curve = self.winter if view.time.month in WINTER_MONTHS else self.summer
        value = water_value(curve, gap_gwh)
        if self.fuel_power:
            value = value * fuel_factor(view.fuel_costs, self.fuel_power, self.fuel_reference)
        return value + self.markup

    def offer(self, view: View) -> Offers:
        if not len(view.lakes.stored_mwh):
            return super().offer(view)
        turn = view.minute // self.revalue_every
        key = view.plants.plants[0].name
        valued = self._valued.get(key)
        if valued is None or valued[0] != turn or valued[1] is not view.terms:
            valued = self._valued[key] = turn, view.terms, self._revalue(view)
        return valued[2]

    def steady(self) -> Steady | None:
        key = self.summer, self.winter, self.markup, self.own_lake_weight, *self.spread.tolist()
        # A change in fuel costs, like one in the lakes, waits for the next revaluation.
        fuel = self.fuel_power, self.fuel_reference
        every = self.revalue_every
        return None if self.file else Steady((*key, *fuel, every), every, self._revalue)

    def _revalue(self, view: View) -> Offers:
        plants, lakes = view.terms, view.lakes
        hydro = plants.lake >= 0
        if not (stations := np.count_nonzero(hydro)):
            return super().offer(view)
        if self._cuts:
            return choose(hydro[:, None], self._cuts.offers(view), super().offer(view))
        # No more than the lake could keep up through every period that can be offered.
        steady_mw = lakes.inflow_mw + lakes.stored_mwh / ((view.rules.horizon + 1) * PERIOD_HOURS)
        limit_mw = np.where(hydro, steady_mw[..., plants.lake] * plants.lake_share, np.inf)
        total_mw = np.minimum(plants.capacity_mw, limit_mw)
        value = np.where(hydro, self.value(view)[..., plants.lake], 0.0)
        if self.spread.tolist() == [1]:
            return at_cost(view, total_mw, value)
        must_run, multiples = np.minimum(plants.must_run_mw, total_mw), self._multiples(view)
        middle = plants.cost + plants.cost_slope * (must_run + total_mw) / 2 + value
        bands = multiples.shape[1] - 1
        mw = after(must_run, ((total_mw - must_run) / bands)[..., None].repeat(bands, axis=-1))
        spread = view.offers(mw, middle[..., None] * multiples)
        if stations == len(plants):
            return spread
        return choose(hydro[:, None], spread, super().offer(view))

    def _multiples(self, view: View) -> Floats:
        """(plant, band): 0 for must-run output, and then points along the spread."""
        plants = view.plants
        if self._curve is None or self._curve[0] is not plants:
            bands = max(view.rules.bands - 1, 1)
            along = (np.arange(bands) + _turns(plants)[:, None]) / bands
            points = np.interp(along, np.linspace(0, 1, len(self.spread)), self.spread)
            self._curve = plants, np.c_[np.zeros(len(plants)), points]
        return self._curve[1]


def _turns(plants: Fleet) -> Floats:
    """Evenly spaced points from 0 to 1 for a firm's stations on each lake, in order of name."""
    together, turns = defaultdict(list), np.empty(len(plants))
    for p, plant in sorted(enumerate(plants.plants), key=lambda each: each[1].name):
        together[plant.firm, plant.lake].append(p)
    for stations in together.values():
        turns[stations] = (np.arange(len(stations)) + 0.5) / len(stations)
    return turns
