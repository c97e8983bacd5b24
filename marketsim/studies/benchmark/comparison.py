"""Sets a market's run beside its benchmark, in the rows of Philpott and Guan's Table 4."""

from dataclasses import fields, is_dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from marketsim.formats.results.run import Results
from marketsim.formats.results.stored_energy import gains_table, lake_levels_mwh
from marketsim.formats.scenario.folder import load_scenario
from marketsim.market.scenario import Scenario
from marketsim.market.stores.gains import lake_values
from marketsim.system.calendar import PERIOD_HOURS
from marketsim.system.errors import InputError
from marketsim.system.fuel_names import THERMAL, likely_fuel
from marketsim.system.values import Floats

FORGONE = "Load forgone"
SAME_SETTINGS = (
    *("run.start", "run.days", "run.seed", "hydro.opening_gwh", "hydro.inflow_scale"),
    *("demand.mean_mw", "demand.variability", "demand.scale", "demand.smooth"),
    *("demand.persistence_days", "demand.holidays", "wind"),
    *("outages.forced", "outages.maintenance", "rules.reserve", "rules.scarcity"),
)
SAME_PARTS = {
    "system.network": "network",
    "system.plants": "plant or costs",
    "system.lakes": "lakes",
    "system.bids": "bids",
    "system.catchments": "rivers",
    "seasons": "inflows or seasons",
    "outages": "outages",
    "demand": "demand files",
    "dated": "changes by date",
    "records": "history or series",
    "opening": "opening storage",
}
MILLION = 1e6
BEFORE_CONTRACTS = " before contracts"


def closing_mm3(run: Results, scenario: Scenario) -> Floats:
    catchments, name = scenario.rivers, "rivers" if run.summary.get("rivers") else "storage"
    if not scenario.system.lakes:
        return np.zeros(0)
    last = run.table(name, time=run.table(name, ["time"]).time.max())
    if name == "storage":
        lakes = [lake.name for lake in scenario.system.lakes]
        return catchments.spread_mm3(1000 * last.set_index("lake").stored_gwh[lakes].to_numpy())
    if set(last.place) != set(catchments.rivers.places):
        raise InputError(f"{run.folder}: its rivers are not those of {scenario.settings.name}")
    return np.asarray(last.set_index("place").storage_mm3[list(catchments.rivers.places)])


def measures(
    run: Results, scenario: Scenario, final_storage_cost: float, hedged: bool = False
) -> dict[str, float]:
    """By row of the table, whose names end with their units.

    If the market is `hedged` by contracts, which the benchmark lacks, rents are also given without.
    """
    s, plants, system = run.summary, run.plants.set_index("plant"), scenario.system
    hydro = plants.index.isin([system.plants[p].name for p in scenario.rivers.plant])
    # Plant that names no fuel, as on a real grid, is thermal if it has a cost and no water.
    burns = plants.fuel.map(likely_fuel).isin(THERMAL)
    thermal = burns | ((plants.fuel == "other") & ~hydro & (plants.cost > 0))
    running_cost = plants.cost - plants.start_cost
    forgone = s.get("demand_response_cost")
    costs = {
        "Thermal cost": running_cost[thermal].sum(),
        "Other running cost": running_cost[~thermal].sum(),
        **({"Start cost": plants.start_cost.sum()} if system.fleet.start_cost.any() else {}),
        "Unserved load, at scarcity prices": s.get("unserved_cost", 0),
        **({"Less the value of bids served": -s.get("bid_value", 0)} if system.bids else {}),
        **({FORGONE: forgone} if forgone else {}),
        "Flow penalties": s.get("flow_penalty", 0),
        "Final storage cost": final_storage_cost,
    }
    rows = {f"{name}, $m": dollars / MILLION for name, dollars in costs.items()}
    rows |= {
        "Total cost, $m": sum(costs.values()) / MILLION,
        "Demand violation, MWh": s["unserved_mwh"],
        "Hydro generation, GWh": plants.energy_mwh[hydro].sum() / 1000,
        "Thermal generation, GWh": plants.energy_mwh[thermal].sum() / 1000,
        "Total generation, GWh": plants.energy_mwh.sum() / 1000,
        "Transmission losses, GWh": s["loss_mwh"] / 1000,
    }
    if system.lakes:
        storage = run.table("storage", ["time", "stored_gwh", "spill_mw"])
        rows["Spill, GWh"] = storage.spill_mw.sum() * PERIOD_HOURS / 1000
        rows["Final storage, GWh"] = storage.stored_gwh[storage.time == storage.time.max()].sum()
    nodes = scenario.settings.report.nodes or list(s["mean_price"])[:3]
    rows |= {f"Mean price at {node}, $/MWh": s["mean_price"][node] for node in nodes}
    rent = plants.groupby("firm").profit.sum() / MILLION
    rows |= {"Revenue, $m": plants.revenue.sum() / MILLION, "Rent, $m": rent.sum()}
    rows |= {f"Rent of {firm}, $m": dollars for firm, dollars in rent.items()}
    if (gain := _storage_gains(run, scenario)) is not None:
        net = rent.add(gain / MILLION, fill_value=0)
        rows["Rent net of storage, $m"] = net.sum()
        rows |= {f"Net rent of {firm}, $m": dollars for firm, dollars in net.items()}
    if hedged:
        contracts = plants.groupby("firm").contracts.sum() / MILLION
        for name in ("Rent", "Rent net of storage"):
            if f"{name}, $m" in rows:
                rows[f"{name}{BEFORE_CONTRACTS}, $m"] = rows[f"{name}, $m"] - contracts.sum()
        rows |= {f"Contracts of {firm}, $m": dollars for firm, dollars in contracts.items()}
    if run.rows("reserve_prices"):
        rows["Reserve paid by generators, $m"] = plants.reserve_charge.sum() / MILLION
        rows["Reserve paid by the HVDC owner, $m"] = s.get("hvdc_reserve_charge", 0) / MILLION
    lines = scenario.grid.intervals[0].buses.branches if scenario.grid else system.network.lines
    if links := [line.name for line in lines if line.kind == "DC"]:
        rows["HVDC rent, $m"] = run.table("flows", ["rental"], line=links).rental.sum() / MILLION
    return {name: float(value) for name, value in rows.items()}


def _storage_gains(run: Results, scenario: Scenario) -> "pd.Series[float] | None":
    """$ by firm, with water on the curve of `scenario`, so that both sides have the same one."""
    if run.stored_energy is None:
        return None
    gains = gains_table(run.stored_energy)
    if lakes := [lake.name for lake in scenario.system.lakes]:
        values = lake_values(scenario, *lake_levels_mwh(run.folder, scenario.system)).per_mwh
        gains["value"] = gains.lake.map(dict(zip(lakes, values, strict=True))).fillna(gains.value)
    return (gains.mwh * gains.value).groupby(gains.firm).sum()


def side_by_side(benchmark: dict[str, float], market: dict[str, float] | None) -> pd.DataFrame:
    forgone = f"{FORGONE}, $m"
    if market and forgone in market:  # the benchmark leaves out demand response
        rows = [row for row in market if row in benchmark or row == forgone]
        benchmark = dict.fromkeys(rows, 0.0) | benchmark
    table = pd.DataFrame({"benchmark": benchmark})
    if market is not None:
        table.insert(0, "market", pd.Series(market))
        table["difference"] = table.market - table.benchmark
    return table.round(6).rename_axis("measure").reset_index()


def check_same_world(market: Results, scenario: Scenario) -> None:
    """Refuse a run whose draws, costs or physics the benchmark would not share."""
    advice = "give that folder as the scenario, with no other settings"
    chains = scenario.settings.hydro.rivers is not False
    if scenario.system.lakes and market.summary.get("rivers", False) != chains:
        physics = "on pooled lakes" if chains else "with river chains"
        raise InputError(f"{market.folder}: it ran {physics}, unlike this benchmark; {advice}")
    other = load_scenario(market.folder / "scenario", {"hydro.rivers": chains}, clock=False)
    for key in SAME_SETTINGS:
        ours, theirs = (attrgetter(key)(each.settings) for each in (scenario, other))
        if ours != theirs:
            raise InputError(f"{market.folder}: its {key} is {theirs}, not {ours}; {advice}")
    for part, name in SAME_PARTS.items():
        if not _same(*(attrgetter(part)(each) for each in (scenario, other))):
            raise InputError(f"{market.folder}: it differs in its {name}; {advice}")


def _same(a: Any, b: Any) -> bool:
    if is_dataclass(a) and is_dataclass(b):
        return all(_same(getattr(a, f.name), getattr(b, f.name)) for f in fields(a) if f.compare)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, np.ndarray):
        return np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
    return bool(a == b)
