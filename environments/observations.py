"""What a learner observes: named numbers from -1 to 1, made from a trader's `View` alone."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from marketsim.environments.task import Task
from marketsim.market.agent import View
from marketsim.system.assets import System
from marketsim.system.calendar import DAY_MINUTES, PERIOD_MINUTES, local, month_of_year
from marketsim.system.values import Floats

Observation = NDArray[np.float32]
HALF_PRICE = 200.0  # $/MWh: the price that is observed as 0.5
LEADS = np.array([0, 1, 2, 4, 8, 16, 32, 64])  # periods after the first that is open
CALENDAR = ("day_sin", "day_cos", "weekend", "year_sin", "year_cos")


def squash(price: Floats) -> Floats:
    return price / (np.abs(price) + HALF_PRICE)


def _calendar(period: int) -> tuple[float, ...]:
    time = local(minute := period * PERIOD_MINUTES)
    day = math.tau * (60 * time.hour + time.minute) / DAY_MINUTES
    year = math.tau * month_of_year(minute) / 12
    weekend = 1.0 if time.weekday() >= 5 else -1.0
    return math.sin(day), math.cos(day), weekend, math.sin(year), math.cos(year)


@lru_cache(maxsize=32)
def calendar(first: int, count: int) -> Floats:
    return np.array([_calendar(first + t) for t in range(count)])


class Observer:
    """The numbers come in three groups: the `outlook`, the firm's state, and any schedules."""

    def __init__(self, task: Task, system: System) -> None:
        self.task, own = task, system.owned_by(task.firm)
        capacity_mw = system.fleet.capacity_mw[own]
        self.capacity_mw = max(float(capacity_mw.sum()), 1e-9)
        self.weight = capacity_mw / self.capacity_mw  # of each plant's price
        share = system.fleet.lake_share[own] @ system.on_lake[own]
        groups = {"national": np.ones(len(share))} if system.lakes else {}
        if task.kind == "reservoir":
            groups |= {system.lakes[k].name: np.eye(len(share))[k] for k in share.nonzero()[0]}
        elif share.any():
            groups["own"] = share
        members = np.array(list(groups.values())).reshape(len(groups), len(share)).T
        # (lake, group): products with these give fullness, and inflow as a share of plant capacity.
        self.fullness = members / (system.lake_capacity_mwh @ members)
        self._inflow = members / np.maximum(system.lake_capacity_mw @ members, 1e-9)
        self.names = [*CALENDAR, "demand", "available", *(f"inflow/{name}" for name in groups)]
        self.names += ["last_price", "last_output", *(f"storage/{name}" for name in groups)]
        if task.kind == "predispatch":
            parts = ("price", "scheduled", "demand", "available")
            self.names += [f"{part}/{lead}" for part in parts for lead in LEADS]
            self.names += ["standing_price", "into_period"]

    def outlook(
        self, first: int, demand_mw: Floats, available_mw: Floats, inflow_mw: Floats
    ) -> Floats:
        """A row for each of some consecutive periods, as it looks when it is the first open."""
        times = calendar(first, len(demand_mw))
        inflow = inflow_mw @ self._inflow
        parts = self._demand(demand_mw), self._share(available_mw), 2 * inflow / (inflow + 0.5) - 1
        return np.column_stack([times, *parts])

    def _demand(self, demand_mw: Floats) -> Floats:
        return np.tanh(2 * (demand_mw / self.task.usual_demand_mw - 1))

    def _share(self, mw: Floats) -> Floats:
        return np.asarray(2 * mw.sum(axis=-1) / self.capacity_mw - 1)

    def __call__(self, view: View) -> Observation:
        first, lakes, last = int(view.periods[0]), view.lakes, view.earnings
        outlook = self.outlook(
            first, view.demand_mw[:1], view.available_mw[:1], lakes.inflow_mw[None]
        )
        state = [squash(last.price @ self.weight), self._share(last.output_mw)] if last else [0, 0]
        parts = [outlook[0], state, 2 * lakes.stored_mwh @ self.fullness - 1]
        if self.task.kind == "predispatch":
            rows, standing = np.minimum(LEADS, len(view.periods) - 1), view.standing[0]
            offered = (standing.mw * standing.price).sum() / max(standing.mw.sum(), 1e-9)
            parts += [
                squash(view.price[rows] @ self.weight),
                self._share(view.scheduled_mw[rows]),
                self._demand(view.demand_mw[rows]),
                self._share(view.available_mw[rows]),
                [squash(offered), view.minute % PERIOD_MINUTES / PERIOD_MINUTES],
            ]
        numbers = np.concatenate(parts)
        numbers[np.isnan(numbers)] = 0  # no schedule has covered the period yet
        return np.minimum(np.maximum(numbers, -1), 1).astype(np.float32)
