"""Batteries: their twins' offers become bids, and their charge and ramp rates limit both.

`clearing/batteries.py` has the limits, and their equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from marketsim.clearing.auction import Auctions, Outcome, Start
from marketsim.clearing.batteries import (
    Bands,
    BatteryArrays,
    carry_charge,
    limit_batteries,
    net_charging,
)
from marketsim.market.scenario import Scenario
from marketsim.market.stores.store import (
    Asking,
    Level,
    LevelTable,
    Published,
    Solve,
    Stepper,
    Store,
)
from marketsim.system.assets import BATTERY, CHARGING, System
from marketsim.system.calendar import PERIOD_HOURS, PERIOD_MINUTES
from marketsim.system.values import Floats

BELOW_SCARCITY = 0.01  # $/MWh, so that a battery stops charging before any load is shed


@dataclass(frozen=True)
class BatteryLevel:
    """By battery, at the end of a period."""

    charge_mwh: Floats

    @classmethod
    def table(cls, system: System, levels: Sequence[Self], output_mw: Floats) -> LevelTable:
        names = [plant.name for plant in system.plants if plant.fuel == BATTERY]
        columns = {"charge_mwh": np.array([level.charge_mwh for level in levels])}
        return LevelTable("batteries", "battery", names, columns)


class Batteries(Store):
    """Arrays are by battery. In an outcome, a twin's output is its charging, as a negative."""

    def __init__(self, scenario: Scenario) -> None:
        self.system = system = scenario.system
        self.plant = np.flatnonzero([plant.fuel == BATTERY for plant in system.plants])
        self.twin = np.flatnonzero([plant.fuel == CHARGING for plant in system.plants])
        storage_mwh = np.array([system.plants[p].storage_mwh for p in self.plant], float)
        self.opening_mwh = storage_mwh / 2
        self.charge_mwh: Floats = self.opening_mwh
        rules = [scenario.settings.rules, *(era.rules for era in scenario.eras)]
        scarcity_price = min(block.price for each in rules for block in each.scarcity)
        self._bands = rules[0].bands
        bids_each = 1 + self._bands  # the twins' bids come last
        self._arrays = BatteryArrays(
            plant=self.plant,
            twin=self.twin,
            node=system.fleet.node[self.plant],
            first_bid=len(system.bids) - bids_each * np.arange(len(self.plant), 0, -1),
            storage_mwh=storage_mwh,
            efficiency=np.array([system.plants[p].efficiency for p in self.plant], float),
            up_mw_per_hour=system.fleet.ramp_up_mw_per_hour[self.plant],
            down_mw_per_hour=system.fleet.ramp_down_mw_per_hour[self.plant],
            ramping_price=scarcity_price - BELOW_SCARCITY,
            charge_mwh=self.opening_mwh,
            available_mw=np.zeros((0, len(system.plants))),
        )
        self._first_period = scenario.periods.start

    def begin(self, period: int) -> None:
        if period == self._first_period:  # whatever a warm-up has left
            self.charge_mwh = self.opening_mwh
        self._period_charge_mwh = self.charge_mwh

    def limit(self, kind: str, available_mw: Floats) -> Floats:
        """A twin is spared here: it is cut later with its battery, and from its lowest bid."""
        available_mw = available_mw.copy()
        available_mw[:, self.twin] = np.inf
        return available_mw

    def arrays(self, kind: str, available_mw: Floats) -> BatteryArrays:
        """The batteries as a run of auctions starts, with a charge that it may change."""
        # All but dispatch clear the period from its start.
        charge_mwh = self.charge_mwh if kind == "dispatch" else self._period_charge_mwh
        return self._arrays._replace(charge_mwh=charge_mwh.copy(), available_mw=available_mw)

    def stepper(self, kind: str, available_mw: Floats, start: Start) -> Stepper:
        """Each auction depends on the charge that the last has left."""
        batteries = self.arrays(kind, available_mw)
        unknown_mw = np.full(len(self.system.plants), np.nan)

        def step(solve: Solve, t: int, auction: Auctions, start: Start) -> Outcome:
            last_mw = unknown_mw if start.output_mw is None else start.output_mw
            offers = Bands(**vars(auction.offers[0]))
            bids = Bands(**vars(auction.bids[0]))
            limit_batteries(batteries, t, start.hours, last_mw, offers, bids)
            outcome = solve(auction, start)
            output_mw = outcome.output_mw[0]
            net_charging(
                batteries, self._bands, output_mw, outcome.bought_mw[0], outcome.load_mw[0]
            )
            carry_charge(batteries, output_mw, start.hours)
            return outcome

        return step

    def dispatched(self, minute: int, output_mw: Floats, hours: float) -> None:
        self.charge_mwh = self._after(self.charge_mwh, output_mw, hours)

    def publish(self, published: Published, now: Asking) -> None:
        """By plant: the charge as the first open period starts, if all goes as scheduled."""
        scheduled_mw = np.where(np.isnan(now.scheduled_mw), 0.0, now.scheduled_mw)
        share_to_run = now.minute // PERIOD_MINUTES + 1 - now.next_dispatch / PERIOD_MINUTES
        scheduled_mw[:1] *= max(share_to_run, 0)
        published.charge_mwh = np.zeros(len(self.system.plants))
        published.charge_mwh[self.plant] = self._after(self.charge_mwh, scheduled_mw, PERIOD_HOURS)

    def end(self, output_mw: Floats) -> list[Level]:
        return [BatteryLevel(self.charge_mwh)]

    def worth(self, stored_mwh: Floats, mean_price: float) -> Floats:
        """A battery turns over its charge so often that all of it is worth the mean price."""
        return np.full(np.shape(stored_mwh), mean_price)

    def _after(self, charge_mwh: Floats, output_mw: Floats, hours: float) -> Floats:
        """The charge after some (interval, plant) outputs."""
        batteries = self._arrays._replace(charge_mwh=charge_mwh.copy())
        for row in output_mw:
            carry_charge(batteries, row, hours)
        return batteries.charge_mwh
