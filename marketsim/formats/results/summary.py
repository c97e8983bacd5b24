"""The totals that go into a run's summary.json."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from marketsim.formats.results.real import compare_with_real
from marketsim.formats.results.recorder import Recorder
from marketsim.formats.results.stored_energy import account, plant_totals, with_net_profit
from marketsim.formats.scenario.price_errors import side_by_side, summarise_errors
from marketsim.market.scenario import Scenario
from marketsim.system.calendar import PERIOD_HOURS, PERIOD_MINUTES, local
from marketsim.world.sources import sources


def summarise(scenario: Scenario, recorder: Recorder, notes: list[str]) -> dict[str, Any]:
    """Observed prices and real records are also written beside the recorder's finished tables."""
    settings, system, totals = scenario.settings, scenario.system, recorder.totals
    first, end = (minute // PERIOD_MINUTES for minute in scenario.span)
    by_fuel: Counter[str] = Counter()
    for plant, mwh in zip(system.plants, totals["mw"].tolist(), strict=True):
        if not plant.is_load:
            by_fuel[plant.fuel] += mwh
    nodes = system.network.priced_names
    sums = {
        "load_payment": "payment",
        "generator_revenue": "revenue",
        "network_rental": "rental",
        "production_cost": "cost",
        "start_cost": "start_cost",
        "constrained_on": "constrained_on",
        "reserve_revenue": "reserve_revenue",
        "reserve_charge": "reserve_charge",
        "hvdc_reserve_charge": "hvdc_charge",
        "contracts": "contracts",
        "load_mwh": "load_mw",
        "unserved_mwh": "shed_mw",
        "loss_mwh": "loss_mw",
    }
    summary: dict[str, Any] = {
        "command": "run",
        "scenario": settings.name,
        "start": local(first * PERIOD_MINUTES).isoformat(),
        "end": local(end * PERIOD_MINUTES).isoformat(),
        "days": settings.run.days,
        "seed": settings.run.seed,
        "pricing": settings.rules.pricing,
        "periods": end - first,
        "clearings": recorder.clearings.total(),
        "clearings_by_schedule": dict(recorder.clearings),
        **{key: float(totals[name].sum()) for key, name in sums.items()},
        "starts": int(totals["starts"].sum()),
        "mean_price": dict(
            zip(nodes, (totals["node_price"] / (end - first)).tolist(), strict=True)
        ),
        "generation_mwh": dict(by_fuel),
        "co2_tonnes": float(totals["mw"] @ [plant.co2_per_mwh or 0 for plant in system.plants]),
        "rebids": recorder.rebids,
        "rejections": dict(recorder.rejections),
        "rivers": "flow_penalty" in totals,
        **{k: float(totals.get(k, 0)) for k in ("flow_penalty", "unserved_cost", "bid_value")},
        **{k: float(total) for k, total in totals.items() if k.startswith("demand_response")},
        **_profits(recorder.files.folder, scenario, notes),
        "inputs": sources(scenario.inputs, *scenario.span),
        "notes": notes,
    }
    if metered := scenario.metered:
        mwh = (
            metered.mw[first - metered.first_period : end - metered.first_period].sum(axis=0)
            * PERIOD_HOURS
        )
        summary["metered_mwh"] = dict(zip(metered.names, mwh.tolist(), strict=True))
        if contract_mw := sum(node.contract_mw for node in system.network.nodes):
            gwh = contract_mw * (end - first) * PERIOD_HOURS / 1000
            notes.append(
                f"Metered generation includes up to {gwh:,.1f} GWh for {contract_mw:g} MW of "
                "contracted load, which this scenario meets outside the market."
            )
    if observed := scenario.observed:
        folder = recorder.files.folder
        final = pd.read_parquet(folder / "prices.parquet", columns=["time", "node", "price"])
        both = side_by_side(observed, final)
        both.to_parquet(folder / "observed_prices.parquet", index=False)
        summary["observed_prices"] = summarise_errors(both, observed.daily)
    if scenario.real:
        folder = recorder.files.folder
        summary["against_real"] = compare_with_real(folder, scenario, scenario.real, notes)
    return summary


def _profits(folder: Path, scenario: Scenario, notes: list[str]) -> dict[str, Any]:
    """In all and by firm, before and after the change in stored energy."""
    plants = plant_totals(folder, ["profit"])
    stored = account(folder, scenario, plants, notes)
    columns = ["profit"] if stored is None else ["profit", "storage_gain", "net_profit"]
    firms = with_net_profit(plants, stored).groupby("firm")[columns].sum()
    return {
        **{column: float(firms[column].sum()) for column in columns},
        "firms": firms.to_dict("index"),
        "stored_energy": stored,
    }
