"""The world outside the market: what will really happen, and what is expected at any moment.

The run, the batch, the benchmark, the game and calibration all read it, and nothing else.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from marketsim.system.calendar import (
    DAY_MINUTES,
    PERIOD_MINUTES,
    PERIODS_A_DAY,
    STEP_MINUTES,
    STEPS_A_DAY,
    STEPS_A_PERIOD,
)
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats, Ints
from marketsim.world.costs import Costs
from marketsim.world.demand import Demand
from marketsim.world.forecasts import DEMAND_GROWTH, WEATHER_GROWTH, Errors, Script
from marketsim.world.hydrology import Hydrology
from marketsim.world.inflows import Inflows
from marketsim.world.inputs import Inputs
from marketsim.world.outages import InService
from marketsim.world.response import Response
from marketsim.world.series import FOR_EVER, Seasonal, steps
from marketsim.world.streams import Blocks
from marketsim.world.weather import Potential

MEAN = np.full(STEPS_A_PERIOD, 1 / STEPS_A_PERIOD)


@dataclass(frozen=True)
class Conditions:
    demand_mw: Floats  # (interval, node)
    available_mw: Floats  # (interval, plant): after outages, wind and sun
    rating: Floats  # (interval, line): the share in service

    def __getitem__(self, rows: slice) -> "Conditions":
        return Conditions(self.demand_mw[rows], self.available_mw[rows], self.rating[rows])


class World:
    """Nothing here changes as the market runs: every answer follows from the seed and the time."""

    def __init__(self, inputs: Inputs, seed: int) -> None:
        self.inputs = inputs
        self.demand = Demand(inputs, seed)
        self.potential = Potential(inputs, seed)
        self.in_service = InService(inputs, seed)
        self.inflows = Inflows(inputs, seed)
        self.hydrology = Hydrology(inputs, self.inflows)
        self.costs = Costs(inputs)
        self._response = Response(inputs)
        # A real grid is known only for the periods of its file.
        self.has_past = inputs.grid is None
        self.end_period = inputs.grid.end_period if inputs.grid else FOR_EVER

        system = inputs.system
        self._nodes = len(system.network.nodes)
        self._plants = len(system.plants)
        self._capacity_mw = system.fleet.capacity_mw
        # Columns are each node's demand, then each plant's potential as a share of its capacity.
        self._steps = Blocks(STEPS_A_DAY)
        self._periods = Blocks(PERIODS_A_DAY)
        self._in_service = Blocks(STEPS_A_DAY)
        self._built = Blocks(PERIODS_A_DAY)

        errors = inputs.forecasts
        self._demand_errors = Errors(seed, "demand", errors.demand, DEMAND_GROWTH)
        self._wind_errors = Errors(seed, "wind", errors.wind, WEATHER_GROWTH)
        self._solar_errors = Errors(seed, "solar", errors.solar, WEATHER_GROWTH)
        self._wind = np.flatnonzero([plant.fuel == "wind" for plant in system.plants])
        self._solar = np.flatnonzero([plant.fuel == "solar" for plant in system.plants])
        plant = {name: p for p, name in enumerate(system.fleet.names)}
        rows = inputs.scripted
        self._demand_script = Script([(system.network.index[r.node], r) for r in rows if r.node])
        self._plant_script = Script([(plant[r.plant], r) for r in rows if r.plant])

        seasons = inputs.seasons
        self._usual_storage: Seasonal | None = None
        if seasons.storage_mean_gwh is not None and seasons.storage_sd_gwh is not None:
            self._usual_storage = Seasonal(np.c_[seasons.storage_mean_gwh, seasons.storage_sd_gwh])

    def _day_by_step(self, day: int) -> Floats:
        minutes = steps(day * PERIODS_A_DAY, PERIODS_A_DAY)
        truth = np.empty((STEPS_A_DAY, self._nodes + self._plants))
        truth[:, : self._nodes] = self.demand.at(minutes)
        truth[:, self._nodes :] = self.potential.at(minutes)
        self._response.limit(minutes, truth[:, : self._nodes], truth[:, self._nodes :])
        return truth

    def _day_by_period(self, day: int) -> Floats:
        by_step = self._steps.block(self._day_by_step, day)
        return np.asarray(by_step.reshape(PERIODS_A_DAY, STEPS_A_PERIOD, -1).mean(axis=1))

    def _day_in_service(self, day: int) -> Floats:
        return self.in_service.actual(day * DAY_MINUTES, STEP_MINUTES, STEPS_A_DAY)

    def _day_built(self, day: int) -> Floats:
        starts = steps(day * PERIODS_A_DAY, PERIODS_A_DAY)[::STEPS_A_PERIOD]
        return self.potential.built(starts)[:, self._wind]

    def actual(self, minute: int, length: int, count: int = 1) -> Conditions:
        """Mean demand and weather in intervals of `length` minutes; the grid as each starts."""
        first = minute // STEP_MINUTES
        each = length // STEP_MINUTES
        truth = self._steps.window(self._day_by_step, first, each * count)
        if each > 1:
            truth = np.add.reduce(truth.reshape(count, each, -1), axis=1) / each
        share = self._in_service.window(self._day_in_service, first, each * count)[::each]
        potential_mw = truth[:, self._nodes :] * self._capacity_mw
        return self._conditions(truth[:, : self._nodes].copy(), potential_mw, share)

    def forecast(self, minute: int, count: int) -> Conditions:
        """What is expected at `minute` for `count` periods, from the current one."""
        first = minute // PERIOD_MINUTES
        truth = self._periods.window(self._day_by_period, first, count)
        demand, potential_mw = self._mistaken(first, truth, lambda errors: errors.at(minute, count))
        self._demand_script.apply(minute, demand)
        self._plant_script.apply(minute, potential_mw)
        return self._conditions(demand, potential_mw, self.in_service.expected(minute, count))

    def half_hours(self, first: int, count: int) -> tuple[Conditions, Conditions]:
        """Many periods at once: each as it turns out, and as forecast when the one before starts.

        It is not for scripted forecasts.
        """
        day, row = divmod(first, PERIODS_A_DAY)
        periods = -(-(row + count) // PERIODS_A_DAY) * PERIODS_A_DAY  # whole days are quickest
        minutes = steps(day * PERIODS_A_DAY, periods)
        means = []
        for series in (self.demand, self.potential):
            by_step = series.at(minutes).T.reshape(-1, periods, STEPS_A_PERIOD)
            means.append((by_step[:, row : row + count] @ MEAN).T)
        demand, potential = means
        starts = (first + np.arange(count)) * PERIOD_MINUTES
        self._response.limit(starts, demand, potential)
        share = self.in_service.actual(first * PERIOD_MINUTES, PERIOD_MINUTES, count)
        real = self._conditions(demand, potential * self._capacity_mw, share)
        forecast = self._mistaken(first, np.hstack(means), lambda errors: errors.last(first, count))
        return real, self._conditions(*forecast, self.in_service.last_expected(first, count))

    def _mistaken(
        self, first: int, truth: Floats, error: Callable[[Errors], Floats]
    ) -> tuple[Floats, Floats]:
        """Demand and each plant's potential, in MW, with a forecast's errors."""
        demand = truth[:, : self._nodes] * (1 + error(self._demand_errors)[:, None])
        potential = truth[:, self._nodes :].copy()
        if len(self._solar):
            potential.T[self._solar] *= 1 + error(self._solar_errors)
        if len(self._wind):
            mistake = error(self._wind_errors)
            if self.potential.is_dated:  # it is a share of the capacity that stands
                mistake = mistake * self._built.window(self._day_built, first, len(truth)).T
            potential.T[self._wind] += mistake
        return demand, potential.clip(0.0, 1.0) * self._capacity_mw

    def _conditions(self, demand_mw: Floats, potential_mw: Floats, share: Floats) -> Conditions:
        available_mw = potential_mw * share[:, : self._plants]
        return Conditions(demand_mw, available_mw, share[:, self._plants :].copy())

    def running_cost(self, period: int) -> Callable[[Floats], Floats]:
        """$/h by plant, as a function of output."""
        if grid := self.inputs.grid:
            return grid.costs[period - grid.first_period].cost
        return self.costs.fleet(period).running_cost

    def real_offers(self, periods: Ints) -> tuple[Stacks, Stacks] | None:
        """On a real grid, the offers that were filed and their costs, as (period, plant, band)."""
        if grid := self.inputs.grid:
            rows = periods - grid.first_period
            return grid.filed[rows], grid.costs[rows]
        return None

    def usual_storage_gwh(self, minute: int) -> tuple[float, float]:
        """The mean and standard deviation of national storage at this time of year."""
        if self._usual_storage is None:
            return float(self.inputs.system.lake_capacity_mwh.sum()) / 2000, 0.0
        mean, sd = self._usual_storage.now(minute).tolist()
        return mean, sd

    def opening_mwh(self, minute: int) -> Floats:
        """Each lake's storage, for a run that starts at `minute`."""
        chains, opening = self.inputs.chains, self.inputs.opening
        if not (opening.reservoir_mm3 or opening.lake_mwh):
            return self._equally_full_mwh(minute)
        assert chains
        stored_mwh = chains.stored_mwh(self._own_levels_mm3(minute))
        return np.minimum(stored_mwh, self.inputs.system.lake_capacity_mwh)

    def opening_mm3(self, minute: int) -> Floats:
        """The same, by place of the system's rivers."""
        rivers, chains = self.inputs.system.catchments, self.inputs.chains
        assert rivers and chains
        if rivers.rivers.places == chains.rivers.places:
            return self._own_levels_mm3(minute)
        return rivers.spread_mm3(self.opening_mwh(minute))

    def _own_levels_mm3(self, minute: int) -> Floats:
        chains, opening = self.inputs.chains, self.inputs.opening
        assert chains
        stored_mwh = self._equally_full_mwh(minute)
        for k, lake in enumerate(self.inputs.system.lakes):
            stored_mwh[k] = opening.lake_mwh.get(lake.name, stored_mwh[k])
        storage_mm3 = chains.spread_mm3(stored_mwh)
        for name, mm3 in opening.reservoir_mm3.items():
            storage_mm3[chains.rivers.places.index(name)] = mm3
        return storage_mm3

    def _equally_full_mwh(self, minute: int) -> Floats:
        capacity_mwh = self.inputs.system.lake_capacity_mwh
        usual = self.inputs.seasons.opening_gwh
        total_gwh = self.inputs.opening.national_gwh
        if total_gwh is None and usual is not None:
            total_gwh = float(Seasonal(usual).now(minute))
        if total_gwh is None:
            total_gwh = self.usual_storage_gwh(minute)[0]
        return capacity_mwh * (1000 * total_gwh / (capacity_mwh.sum() or 1))
