"""Whose the change in stored energy is, and what it is worth. docs/results.md gives the reasons.

    gain = the plant's share of (inflow - spill) - its own output          MWh, by plant
    net profit = profit + gain x value

A lake's gains add up to the change in its storage. Its value is the mean of one curve between its
opening and closing levels, so that runs which end at different levels can be compared.
"""

from typing import NamedTuple

import numpy as np

from marketsim.market.agent import Lakes, bare_view
from marketsim.market.hooks import introduce, water_valuer
from marketsim.market.scenario import Scenario
from marketsim.market.settings import AgentSettings
from marketsim.market.stores.worth import WaterWorth
from marketsim.market.strategies import build
from marketsim.system.assets import System
from marketsim.system.calendar import PERIOD_MINUTES
from marketsim.system.values import Floats

TABLE = "hydro.terminal_values"
BUILT_IN = ("water-value", "lake-value")
POINTS = 8  # at which a strategy's curve is read


class LakeValues(NamedTuple):
    per_mwh: Floats  # by lake, $/MWh
    source: str  # the setting that gave the curve
    note: str = ""


def water_shares_mwh(system: System, kept_mwh: Floats) -> Floats:
    """By plant: its share, by capacity, of each lake's inflow less spill."""
    return np.asarray(system.on_lake @ kept_mwh * system.fleet.lake_share)


def water_gains(scenario: Scenario, closing_mwh: Floats, generated_mwh: Floats) -> Floats:
    """(MWh or $, plant), for a run that left its lakes at these levels after these outputs."""
    system = scenario.system
    opening_mwh = scenario.world().opening_mwh(scenario.span[0])
    kept_mwh = closing_mwh - opening_mwh + generated_mwh @ system.on_lake
    value = system.on_lake @ lake_values(scenario, opening_mwh, closing_mwh).per_mwh
    gain_mwh = water_shares_mwh(system, kept_mwh) - generated_mwh * (system.fleet.lake >= 0)
    return np.array([gain_mwh, gain_mwh * value])


def charge_value(mean_price: float) -> float:
    """$/MWh. A battery turns over so often that its charge is worth its node's mean price."""
    return max(mean_price, 0.0)


def lake_values(
    scenario: Scenario, opening_mwh: Floats, closing_mwh: Floats, run_code: bool = True
) -> LakeValues:
    """On the scenario's own table, else its own strategy for offers at cost, else the default.

    Unless `run_code`, no strategy but the built-in ones that value water is asked.
    """
    settings = scenario.settings
    name = settings.agents.cost
    is_own = name != AgentSettings().cost or name in settings.strategies
    is_built_in = settings.strategies.get(name, {}).get("use", name) in BUILT_IN
    may_ask = is_own and (run_code or is_built_in)
    note = ""
    if may_ask and scenario.system.lakes and not settings.hydro.terminal_values:
        try:
            values = _by_strategy(scenario, opening_mwh, closing_mwh)
        except Exception as error:  # which must not cost the user a finished run
            note = f"Net profit values water by {TABLE}, as the strategy {name} failed: {error}"
        else:
            if values is not None:
                return LakeValues(values, "agents.cost")
    return LakeValues(WaterWorth(scenario).between(opening_mwh, closing_mwh), TABLE, note)


def _by_strategy(scenario: Scenario, opening_mwh: Floats, closing_mwh: Floats) -> Floats | None:
    """The mean of its values on the run's last day, by Gauss's rule. None if it has none."""
    agent = build(scenario, scenario.settings.agents.cost)
    introduce(agent, scenario.system)
    valuer = water_valuer(agent)
    if valuer is None:
        return None
    minute = scenario.span[1] - PERIOD_MINUTES
    world = scenario.world()
    usual = world.usual_storage_gwh(minute)
    season = world.hydrology.at(minute)
    rules = scenario.settings.rules
    fuel_costs = world.costs.by_fuel(scenario.periods[-1])
    capacity_mwh = scenario.system.lake_capacity_mwh
    points, weights = np.polynomial.legendre.leggauss(POINTS)  # from -1 to 1
    values = []
    for point in points:
        stored_mwh = opening_mwh + (closing_mwh - opening_mwh) * (point + 1) / 2
        storage_mm3 = scenario.rivers.spread_mm3(stored_mwh)
        lakes = Lakes(stored_mwh, capacity_mwh, 0 * stored_mwh, *usual, storage_mm3, season)
        value = valuer(bare_view(minute=minute, lakes=lakes, rules=rules, fuel_costs=fuel_costs))
        values.append(np.maximum(np.broadcast_to(value, stored_mwh.shape), 0.0))
    return np.asarray(np.average(values, axis=0, weights=weights))
