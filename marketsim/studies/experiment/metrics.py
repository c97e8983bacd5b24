"""What an experiment measures in each run. docs/experiments.md defines the metrics."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from marketsim.formats.results.run import Results
from marketsim.system.calendar import PERIOD_HOURS

LEAD_HOURS = (1, 4, 12, 24)
NO_LOAD_MW = 1e-3
# A name may go on after a slash, as in `rent/Contact`.
LABELS = {
    "price": ("Price", "$/MWh"),
    "price_sd": ("S.d. of price", "$/MWh"),
    "price_jump": ("Mean move between periods", "$/MWh"),
    "price_max": ("Highest price", "$/MWh"),
    "spike_share": ("Periods with a spike", "%"),
    "markup": ("Markup", "$/MWh"),
    "consumer_payment": ("Consumer payment", "$"),
    "consumer_price_sd": ("S.d. of consumers' price", "$/MWh"),
    "running_cost": ("Running cost", "$"),
    "starts": ("Starts", ""),
    "start_cost": ("Start cost", "$"),
    "production_cost": ("Production cost, with water", "$"),
    "efficiency_loss": ("Efficiency loss", "$"),
    "rent": ("Rent", "$"),
    "net_rent": ("Rent net of storage", "$"),
    "network_rental": ("Network rental", "$"),
    "unserved_mwh": ("Unserved energy", "MWh"),
    "demand_response_mwh": ("Demand response", "MWh"),
    "co2_tonnes": ("Emissions", "t"),
    "predispatch_error": ("Predispatch error", "$/MWh"),
    "rebids": ("Rebids", ""),
    "rejections": ("Rejected offers", ""),
    "hhi": ("HHI of output", ""),
    "residual_supply": ("Residual supply", "%"),
    "pivotal_share": ("Periods with a pivotal firm", "%"),
    "perturbed_mean": ("Mean price under perturbation", "$/MWh"),
    "perturbed_sd": ("S.d. of price under perturbation", "$/MWh"),
}


def title(metric: str) -> tuple[str, str]:
    """Its name in a report, and its unit."""
    family, _, member = metric.partition("/")
    text, unit = LABELS.get(family, (family, ""))
    return f"{text}, {member}" if member else text, unit


def measure(results: Results, spike_price: float) -> dict[str, float]:
    """The metrics that need no other run."""
    s, firms = results.summary, results.firms.set_index("firm")
    prices = results.table("prices", ["time", "node", "price", "load_mw", "shed_mw", "payment"])
    wanted = (prices.load_mw + prices.shed_mw).clip(lower=0) + 1e-12
    by_period = prices.assign(wanted=wanted, value=prices.price * wanted).groupby("time")
    totals = by_period[["wanted", "value", "payment"]].sum()
    price = totals.value / totals.wanted
    paid = (
        totals.payment
        + results.table("dispatch", ["time", "contracts"]).groupby("time").contracts.sum()
    )
    shares = firms.energy_mwh.clip(lower=0) / max(firms.energy_mwh.clip(lower=0).sum(), 1e-9)
    loaded = totals.wanted > NO_LOAD_MW  # the periods in which a ratio to load has a meaning
    spare = _residual_supply(results, totals.wanted[loaded])
    metrics = {
        "price": totals.value.sum() / totals.wanted.sum(),
        **{f"price/{node}": s["mean_price"][node] for node in results.key_nodes},
        "price_sd": price.std(ddof=0),
        "price_jump": np.abs(np.diff(price)).sum() / max(len(price) - 1, 1),
        "price_max": price.max(),
        "spike_share": 100 * (price > spike_price).mean(),
        "consumer_payment": paid.sum(),
        "consumer_price_sd": (paid / totals.wanted / PERIOD_HOURS)[loaded].std(ddof=0),
        "running_cost": s["production_cost"],
        "rent": firms.profit.sum(),
        **{f"rent/{firm}": profit for firm, profit in firms.profit.items()},
        **{name: s[name] for name in ("network_rental", "unserved_mwh", "co2_tonnes", "rebids")},
        "demand_response_mwh": s.get("demand_response_mwh", np.nan),
        **dict(_predispatch_errors(results, prices)),
        "rejections": sum(s["rejections"].values()),
        "hhi": 10_000 * (shares**2).sum(),
        "residual_supply": 100 * spare.mean(),
        "pivotal_share": 100 * (spare < 1 - 1e-9).mean(),
    }
    if not results.settings.grid.file and results.system.has_commitment:
        metrics |= {name: s[name] for name in ("starts", "start_cost")}
    return {name: float(value) for name, value in metrics.items() if not np.isnan(value)}


def _residual_supply(results: Results, load_mw: "pd.Series[float]") -> "pd.Series[float]":
    """By period: what all but the largest firm offered, as a share of load."""
    offers = results.table("offers", ["time", "plant", "after_cuts_mw"])
    owners = results.table("dispatch", ["time", "plant", "firm"])  # plant may change hands
    by_firm = offers.merge(owners).groupby(["time", "firm"]).after_cuts_mw.sum().groupby("time")
    return (by_firm.sum() - by_firm.max()).reindex(load_mw.index, fill_value=0) / load_mw


def _predispatch_errors(results: Results, prices: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """The mean miss of the latest price that had been published so long before each period."""
    node, columns = results.key_nodes[0], ["run_time", "time", "price"]
    published = results.table(
        "schedule_prices", columns, node=node, schedule=["long", "short", "day-ahead"]
    )
    final = prices[prices.node == node].set_index("time").price
    for hours in LEAD_HOURS:
        early = published[published.time - published.run_time >= pd.Timedelta(hours=hours)]
        misses = (early.groupby("time").price.last() - final).dropna()
        if len(misses):
            yield f"predispatch_error/{hours}h", misses.abs().mean()
