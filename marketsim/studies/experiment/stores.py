"""What a run added to its lakes and batteries, and what that energy was worth as it ended."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from marketsim.formats.results.run import Results
from marketsim.market.agent import Lakes, bare_view
from marketsim.market.hooks import introduce, water_valuer
from marketsim.market.scenario import Scenario
from marketsim.market.stores.batteries import Batteries
from marketsim.market.stores.lakes import PooledLakes
from marketsim.market.strategies import build, configured, installed
from marketsim.studies.benchmark.comparison import closing_mm3
from marketsim.system.calendar import PERIOD_HOURS, PERIOD_MINUTES

BATTERIES = "(batteries)"


def gains_mwh(results: Results) -> dict[str, dict[str, float]]:
    """By firm and store: what it added, as in `Results.firms`."""
    gains: dict[str, Counter[str]] = {firm: Counter() for firm in results.summary["firms"]}
    for gain in results.summary["stored_energy"]["gains"]:
        gains[gain["firm"]][gain["lake"] or BATTERIES] += gain["mwh"]
    return {firm: dict(by_store) for firm, by_store in gains.items()}


def used_mwh(results: Results) -> dict[str, float]:
    """By store: all the water released, through turbines or past them, and the fall in charge."""
    storage = results.table("storage", ["lake", "release_mw", "spill_mw"])
    released_mw = (storage.release_mw + storage.spill_mw).groupby(storage.lake).sum()
    used = {str(lake): mw * PERIOD_HOURS for lake, mw in released_mw.items()}
    charged_mwh = sum(by_store.get(BATTERIES, 0.0) for by_store in gains_mwh(results).values())
    return used | {BATTERIES: -charged_mwh}


def worth(mwh: Mapping[str, float], values: Mapping[str, float]) -> float:
    """$ for some energy, by store, at `closing_values`."""
    return float(sum(amount * values[store] for store, amount in mwh.items()))


def _closing_charge_mwh(results: Results) -> float:
    if not (results.folder / "batteries.parquet").exists():
        return 0.0
    return float(results.table("batteries").groupby("time").charge_mwh.sum().iloc[-1])


def closing_values(results: Results, scenario: Scenario, price: float) -> dict[str, float]:
    """$/MWh: by a benchmark's own cuts, else by the strategy `agents.cost`, else by the end table.

    A battery's charge is worth the mean `price`.
    """
    system, minute = scenario.system, scenario.span[1] - PERIOD_MINUTES
    charge_mwh = np.array(_closing_charge_mwh(results))
    batteries = {BATTERIES: float(Batteries(scenario).worth(charge_mwh, price))}
    if not system.lakes:
        return batteries
    names, capacity = [lake.name for lake in system.lakes], system.lake_capacity_mwh
    stored = 1000 * results.table("storage").groupby("lake").stored_gwh.last()[names].to_numpy()
    if results.summary["command"] == "benchmark":
        maker = installed()["water-value"].load()
        agent = configured("cuts", maker, {"file": "policy.json"}, results.folder)
    else:
        agent = build(scenario, scenario.settings.agents.cost)
    introduce(agent, system)
    world = scenario.world()
    if valuer := water_valuer(agent):
        usual = world.usual_storage_gwh(minute)
        storage_mm3 = closing_mm3(results, scenario)
        lakes = Lakes(stored, capacity, 0 * stored, *usual, storage_mm3, world.hydrology.at(minute))
        rules = scenario.settings.rules
        fuel_costs = world.costs.by_fuel(scenario.periods[-1])
        values = valuer(bare_view(minute=minute, lakes=lakes, rules=rules, fuel_costs=fuel_costs))
    else:
        values = PooledLakes(scenario, world).worth(stored, price)
    return dict(zip(names, np.maximum(values, 0).tolist(), strict=True)) | batteries
