"""Sets a market's run beside its benchmark, in the rows of Philpott and Guan's Table 4."""

import numpy as np
import pandas as pd

from marketsim.formats.results import Results
from marketsim.market.scenario import Scenario
from marketsim.system.calendar import PERIOD_HOURS
from marketsim.system.errors import InputError
from marketsim.system.values import Floats

THERMAL = ("coal", "gas", "diesel", "oil")
MILLION = 1e6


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


def measures(run: Results, scenario: Scenario, final_storage_cost: float) -> dict[str, float]:
    """By row of the table, whose names end with their units."""
    s, plants, system = run.summary, run.plants.set_index("plant"), scenario.system
    hydro = plants.index.isin([system.plants[p].name for p in scenario.rivers.plant])
    # A real case does not say what a unit burns, and only those given a cost have one.
    thermal = plants.fuel.isin(THERMAL) | (bool(scenario.grid) & ~hydro & (plants.cost > 0))
    shed = run.table("prices", ["shed_mw"]).shed_mw.sum() * PERIOD_HOURS
    costs = {
        "Thermal cost": plants.cost[thermal].sum(),
        "Other running cost": plants.cost[~thermal].sum(),
        "Unserved load, at the first scarcity price": shed
        * scenario.settings.rules.scarcity[0].price,
        "Flow penalties": s.get("flow_penalty", 0),
        "Final storage cost": final_storage_cost,
    }
    rows = {f"{name}, $m": dollars / MILLION for name, dollars in costs.items()}
    rows |= {
        "Total cost, $m": sum(costs.values()) / MILLION,
        "Demand violation, MWh": shed,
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
    lines = scenario.grid.intervals[0].buses.branches if scenario.grid else system.network.lines
    if links := [line.name for line in lines if line.kind == "DC"]:
        rows["HVDC rent, $m"] = run.table("flows", ["rental"], line=links).rental.sum() / MILLION
    return {name: float(value) for name, value in rows.items()}


def side_by_side(benchmark: dict[str, float], market: dict[str, float] | None) -> pd.DataFrame:
    table = pd.DataFrame({"benchmark": benchmark})
    if market is not None:
        table.insert(0, "market", pd.Series(market))
        table["difference"] = table.market - table.benchmark
    return table.round(6).rename_axis("measure").reset_index()


def check_same_world(market: Results, scenario: Scenario) -> None:
    """Refuse a run whose draws the benchmark would not share."""
    ours, theirs = scenario.settings, market.settings
    for key in ("run", "demand", "fuels", "outages"):
        mine, other = (getattr(s, key).model_dump(exclude={"files"}) for s in (ours, theirs))
        for name in (name for name in mine if mine[name] != other[name]):
            raise InputError(
                f"{market.folder}: its {key}.{name} is {other[name]}, not {mine[name]}; "
                "give that folder as the scenario to take all its settings"
            )
    water = ("opening_gwh", "inflow_scale")
    same = all(getattr(ours.hydro, key) == getattr(theirs.hydro, key) for key in water)
    same &= len(ours.demand.files) == len(theirs.demand.files)
    parts = ("network", "plants", "lakes", "bids")
    if not (same and all(getattr(market.system, p) == getattr(scenario.system, p) for p in parts)):
        raise InputError(
            f"{market.folder}: its system, water or demand is not that of {ours.name}; "
            "give that folder as the scenario"
        )
