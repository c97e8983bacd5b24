"""Batteries in the clock: their twins' offers become bids, and their charge limits both."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marketsim.clearing.auction import Auctions, Outcome, Start, join, rows_of
from marketsim.system.assets import BATTERY, CHARGING, System
from marketsim.system.offers import fill
from marketsim.system.values import Floats


class Batteries:
    """Arrays are by battery. In an outcome, a twin's output is its charging, as a negative."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.plant, self.twin = (
            np.flatnonzero([plant.fuel == fuel for plant in system.plants])
            for fuel in (BATTERY, CHARGING)
        )
        self.storage_mwh = np.array([system.plants[p].storage_mwh for p in self.plant], float)
        self.efficiency = np.array([system.plants[p].efficiency for p in self.plant], float)
        self._at_node = np.eye(len(system.network.nodes))[system.fleet.node[self.plant]]

    @property
    def opening_mwh(self) -> Floats:
        return np.asarray(self.storage_mwh / 2)

    def after(self, charge_mwh: Floats, output_mw: Floats, hours: float) -> Floats:
        """The charge after some (interval, plant) outputs. All losses are taken on the way in."""
        for row in output_mw:
            change = -row[self.twin] * self.efficiency - row[self.plant]
            charge_mwh = np.clip(charge_mwh + change * hours, 0, self.storage_mwh)
        return charge_mwh

    def clear(
        self,
        clear: Callable[[Auctions, Start], Outcome],
        auctions: Auctions,
        start: Start,
        charge_mwh: Floats,
        available_mw: Floats,
    ) -> tuple[Auctions, Outcome]:
        """One auction at a time, as each depends on the charge that the last has left."""
        offers, bids, hours = auctions.offers.copy(), auctions.bids, start.hours
        # The dearest bid is the last to be cut. A sloped one is taken at its mean.
        wanted = offers[:, self.twin, ::-1]
        own = np.s_[bids.mw.shape[1] - wanted.mw[0].size :]
        bids.price[:, own] = (wanted.price + wanted.slope * wanted.mw / 2).reshape(
            len(auctions), -1
        )
        offers.mw[:, self.twin] = 0
        auctions, outcomes = replace(auctions, offers=offers), []
        for t in range(len(auctions)):
            room_mw = (self.storage_mwh - charge_mwh) / (self.efficiency * hours)
            bids.mw[t, own] = fill(
                wanted.mw[t], np.minimum(room_mw, available_mw[t, self.plant])
            ).ravel()
            offers.mw[t, self.plant] = fill(offers.mw[t, self.plant], charge_mwh / hours)
            outcomes.append(outcome := clear(rows_of(auctions, slice(t, t + 1)), start))
            charging = outcome.bought_mw[0, own].reshape(len(self.twin), -1).sum(axis=1)
            outcome.output_mw[0, self.twin] = 0.0 - charging
            outcome.load_mw[0] -= charging @ self._at_node
            charge_mwh = self.after(charge_mwh, outcome.output_mw, hours)
            start = start.after(self.system, outcome.output_mw)
        return auctions, join(outcomes)
