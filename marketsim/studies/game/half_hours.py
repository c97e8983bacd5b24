"""The half hours of a scenario that games are played on: at a given load, or as they fall."""

import numpy as np

from marketsim.market.agent import Agent, Lakes, bare_view
from marketsim.market.hooks import water_valuer
from marketsim.market.scenario import Scenario
from marketsim.studies.game.game import HalfHour
from marketsim.system.calendar import PERIOD_MINUTES
from marketsim.system.errors import InputError
from marketsim.system.values import Floats
from marketsim.world.demand import share_out


class HalfHours:
    def __init__(self, scenario: Scenario, base: Agent | None, water_value: float | None) -> None:
        """Without a `water_value`, `base` values the scenario's opening storage for each date."""
        self.scenario, self.system = scenario, scenario.system
        self.world = scenario.world()
        self._valuer = water_valuer(base)
        self._water_value = water_value
        self.unvalued = bool(self.system.lakes) and self._valuer is None and water_value is None
        if water_value and not self.system.lakes:
            raise InputError(f"water value: {scenario.settings.name} has no plant on a lake")

    def water_value(self, minute: int) -> Floats:
        """$/MWh, by lake."""
        system, world, value = self.system, self.world, self._valuer
        if self._water_value is not None or not system.lakes or not value:
            return np.full(len(system.lakes), self._water_value or 0.0)
        stored_mwh = np.minimum(world.opening_mwh(minute), system.lake_capacity_mwh)
        inflow_mw, usual = (
            world.inflows.mw(minute // PERIOD_MINUTES),
            world.usual_storage_gwh(minute),
        )
        lakes = Lakes(
            stored_mwh,
            system.lake_capacity_mwh,
            inflow_mw,
            *usual,
            world.opening_mm3(minute),
            world.hydrology.at(minute),
        )
        rules = self.scenario.settings.rules
        fuel_costs = world.costs.by_fuel(minute // PERIOD_MINUTES)
        return value(bare_view(minute=minute, rules=rules, lakes=lakes, fuel_costs=fuel_costs))

    def at(self, period: int) -> HalfHour:
        """With the demand, weather and outages that a run with the same seed has then."""
        real = self.world.actual(period * PERIOD_MINUTES, PERIOD_MINUTES)
        parts = real.demand_mw[0], real.available_mw[0], real.rating[0]
        return self._half_hour(period * PERIOD_MINUTES, *parts)

    def at_load(self, load_mw: float) -> HalfHour:
        """`load_mw` is net of contracts. All is in service, and wind and sun are at their means."""
        network, mean_mw = self.system.network, self.scenario.settings.demand.mean_mw
        contracts = np.array([node.contract_mw for node in network.nodes])
        flat = np.array([node.flat_mw for node in network.nodes])
        if not network.shares_load:
            raise InputError("load: nodes.csv has no load_share by which to share it out")
        gross_mw = load_mw + contracts.sum()
        if gross_mw < flat.sum():
            least = flat.sum() - contracts.sum()
            raise InputError(f"load: it is less than the scenario's {least:g} MW of flat load")
        gross = share_out(network, np.array([gross_mw]), mean_mw or gross_mw)[0]
        shares = np.array([plant.usual_share for plant in self.system.plants])
        return self._half_hour(
            self.scenario.span[0],
            gross - np.clip(gross, 0, contracts),
            self.system.fleet.capacity_mw * shares,
            network.intact,
        )

    def _half_hour(
        self, minute: int, demand_mw: Floats, available_mw: Floats, rating: Floats
    ) -> HalfHour:
        fleet = self.world.costs.fleet(minute // PERIOD_MINUTES)
        cost = fleet.cost + np.append(self.water_value(minute), 0.0)[fleet.lake]
        must_run_mw = np.minimum(fleet.must_run_mw, available_mw)
        return HalfHour(demand_mw, available_mw, must_run_mw, cost, rating)
