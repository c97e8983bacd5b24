"""The report on a run."""

from collections.abc import Iterator

import pandas as pd

from marketsim.clearing.setters import MARGINAL
from marketsim.formats.results.run import Results
from marketsim.formats.scenario.price_errors import shown_nodes
from marketsim.report import figures
from marketsim.report.page import Section, styled, write_page
from marketsim.report.real import has_history, real_headlines, real_sections, recorded_inputs
from marketsim.system.values import spell
from marketsim.system.wording import counted


def write_run_report(results: Results) -> None:
    s, settings = results.summary, results.settings
    node = results.key_nodes[0]
    compared = real_headlines(results).items()
    headlines = {f"{title} (real {real})": simulated for title, (simulated, real) in compared}
    if "prices" not in s.get("against_real", {}):
        headlines[f"Mean price at {node}"] = f"${s['mean_price'][node]:,.2f}/MWh"
    for key in ("load_payment", "generator_revenue", "network_rental", "production_cost"):
        headlines[key.replace("_", " ").capitalize()] = _money(s[key])
    if compared:
        del headlines["Network rental"]  # to keep to one row
    headlines["Unserved load"] = f"{s['unserved_mwh']:z,.1f} MWh"
    if s.get("demand_response_mwh"):
        headlines["Demand response"] = f"{s['demand_response_mwh']:z,.1f} MWh"
    lead = (
        f"{settings.description} {span(results)}, seed {s['seed']}, {s['clearings']:,} clearings."
    )
    with styled():
        sections = [*_prices(results), *_physical(results), *_commercial(results), _inputs(results)]
        notes = s["notes"]
        if has_history(results):
            # A history brings many notes, which would push the comparison off the first screen.
            sections = [*_history(results), *sections]
            notes = []
        write_page(results.folder, s["scenario"], lead, headlines, notes, sections)


def span(results: Results) -> str:
    s = results.summary
    if results.settings.grid.file:  # a real schedule need not start or end at midnight
        return f"{counted(s['periods'], 'period')} from {s['start'][:10]} {s['start'][11:16]}"
    return f"{counted(s['days'], 'day')} from {s['start'][:10]}"


def _money(dollars: float) -> str:
    return f"${dollars / 1e6:,.2f}m" if abs(dollars) >= 1e6 else f"${dollars:z,.0f}"


def _history(results: Results) -> Iterator[Section]:
    yield from real_sections(results)
    if results.summary.get("inputs"):
        yield recorded_inputs(results)
    if notes := results.summary["notes"]:
        text = "What was done to the inputs, and what was left out."
        yield Section("Notes", text, table=pd.DataFrame({"": notes}))


def _prices(results: Results) -> Iterator[Section]:
    node, final = results.key_nodes[0], results.table("prices", node=results.key_nodes)
    daily = final[final.node == node].groupby("trading_date").price.mean().sort_values()
    day = daily.index[len(daily) // 2]
    yield Section(
        "Predispatch against the final price",
        "Each coloured line is one schedule's prices. They move as forecasts improve and traders "
        "revise their offers." + " The day shown is the one of median price." * (len(daily) > 1),
        figures.predispatch(results, node, day),
    )
    two_markets = results.settings.rules.day_ahead
    text = "They settle differences from the day-ahead quantities."
    text = text if two_markets else "The prices that were settled."
    yield Section("Final prices", text, figures.prices(results, final))
    if two_markets:
        yield from _day_ahead(results, final[final.node == node], node)
    if "observed_prices" in results.summary:
        yield _observed(results)
    if results.rows("reserve_prices"):
        yield Section(
            "Reserve prices", "Cleared together with energy.", figures.reserve_prices(results)
        )
    load = results.table("prices", trading_date=day).groupby("time").load_mw.sum()
    peak = load.index[int(load.round(3).argmax())]
    yield Section(
        "Offer stacks",
        f"For that day's peak, {peak:%H:%M} on {peak.day} {peak:%B}, "
        "after cuts for outages, wind and sun.",
        figures.offer_stacks(results, peak, node),
    )
    schedule = "ex-post" if results.summary["pricing"] == "ex-post" else "dispatch"
    setters = results.table("setters", ["time", "kind", "name", "price"], schedule=schedule)
    runs = results.table("schedule_prices", ["time"], schedule=schedule, node=node)
    marginal = setters[setters.kind.isin(MARGINAL)].groupby(["name", "kind"])
    table = marginal.agg(share=("time", "nunique"), price=("price", "median")).reset_index()
    table = table.nlargest(10, "share").assign(share=lambda t: 100 * t.share / len(runs))
    yield Section(
        "What set the prices",
        "The offers most often marginal in the clearings behind final prices. Several can be "
        "marginal at once.",
        table=table.set_axis(["Name", "Kind", "% of clearings", "Median price, $/MWh"], axis=1),
    )


def _day_ahead(results: Results, final: pd.DataFrame, node: str) -> Iterator[Section]:
    ahead = results.table("schedule_prices", node=node, schedule="day-ahead")
    # That schedule also covers the rest of the day on which it runs, which it does not settle.
    ahead = ahead[(ahead.time.dt.date > ahead.run_time.dt.date) & ahead.time.isin(final.time)]
    if len(ahead):
        final = final[final.time.isin(ahead.time)]
        text = (
            f"At {node}, the mean is ${ahead.price.mean():,.2f}/MWh a day ahead, against a final "
            f"${final.price.mean():,.2f}."
        )
        yield Section("Day-ahead prices", text, figures.day_ahead(results, ahead, final))


def _observed(results: Results) -> Section:
    observed = results.summary["observed_prices"]
    nodes, by = shown_nodes(observed, results.key_nodes), observed["by"]
    titles = {
        "count": f"{by.capitalize()}s",
        "simulated_mean": "Simulated",
        "observed_mean": "Observed",
        "bias": "Bias",
        "mean_absolute_error": "Mean absolute error",
        "root_mean_square_error": "Root mean square error",
    }
    table = pd.DataFrame([observed["nodes"][node] for node in nodes], pd.Index(nodes, name="Node"))
    return Section(
        "Simulated and observed prices",
        f"In $/MWh, compared by {by}. The bias is the simulated mean less the observed.",
        figures.against_observed(results.table("observed_prices"), nodes, by == "day"),
        table[list(titles)].rename(columns=titles).reset_index(),
    )


def _physical(results: Results) -> Iterator[Section]:
    s = results.summary
    text = "Real-time dispatch."
    if results.settings.grid.file:
        text += " The file names no fuels, and tells only which units are wind or solar farms."
    yield Section("Generation by fuel", text, figures.generation(results))
    if "metered_mwh" in s:
        both = pd.DataFrame(
            {"Simulated, GWh": s["generation_mwh"], "Metered, GWh": s["metered_mwh"]}
        )
        table = (both.fillna(0) / 1000).sort_values("Metered, GWh", ascending=False)
        table = table.rename_axis("Fuel").reset_index()
        text = (
            "Metered generation is from the Electricity Authority (New Zealand), for the same days."
        )
        yield Section(
            "Simulated and metered generation", text, figures.against_metered(table), table
        )
    if results.rows("flows"):
        text = "The most congested lines, then those that earn most."
        yield Section("Congestion", text, figures.congestion(results))
    if results.rows("storage"):
        text = "Lakes fall with dispatch and rise with inflow."
        yield Section("Hydro storage", text, figures.storage(results))
    if (results.folder / "batteries.parquet").exists():
        yield Section("Batteries", "The energy that each holds.", figures.batteries(results))


def _commercial(results: Results) -> Iterator[Section]:
    firms, agents = results.firms, pd.DataFrame(results.summary["agents"])
    firms = firms.sort_values("revenue", ascending=False)
    reserve = {"Of which reserve": "reserve_revenue", "After a reserve charge of": "reserve_charge"}
    stores = firms.storage_gain_mwh.any()
    money = {
        "Revenue": "revenue",
        "Of which constrained on": "constrained_on",
        **(reserve if results.rows("reserve_prices") else {}),
        "Cost": "cost",
        **({"Of which starts": "start_cost"} if firms.start_cost.any() else {}),
        **({"Contracts": "contracts"} if results.settings.contracts else {}),
        "Profit": "profit",
        **({"Storage gain": "storage_gain", "Net profit": "net_profit"} if stores else {}),
    }
    table = pd.DataFrame(
        {
            "Firm": firms.firm,
            "Strategy": firms.firm.map(agents.groupby("firm").strategy.agg(", ".join)),
            "GWh": firms.energy_mwh / 1000,
            **{
                f"{title},\u00a0$": firms[name].round().astype("int64")
                for title, name in money.items()
            },
        }
    )
    text = (
        "Profit is revenue less the cost of running and starting, with any contracts. "
        "Fixed costs are not counted."
    )
    if stores:
        text += (
            " Net profit adds the worth of the water and charge that a firm gained, or takes off "
            "that of what it used up. It includes the rain, so compare it on the same seed."
        )
    if hvdc := results.summary.get("hvdc_reserve_charge"):
        text += f" The HVDC owner paid the other {_money(hvdc)} for reserve, out of its rental."
    if results.settings.grid.file:
        text += " Unless a table gives a unit's cost, its real offer stands in for it."
    yield Section("Firms' profits", text, figures.profits(firms), table)
    yield from _starts(results)
    if rejections := results.summary["rejections"]:
        table = pd.DataFrame(rejections.items(), columns=["Reason", "Offers"])
        yield Section("Rejected offers", "In each case the standing offer stayed.", table=table)


def _starts(results: Results) -> Iterator[Section]:
    """Only where some plant has a start cost, or is slow."""
    if results.settings.grid.file or not results.system.has_commitment:
        return
    plants = results.plants.groupby("plant")[["energy_mwh", "starts", "start_cost"]].sum()
    plants = plants[plants.starts > 0].sort_values(["start_cost", "starts"], ascending=False)
    if plants.empty:
        yield Section("Starts", "No thermal plant started during the run.")
        return
    table = pd.DataFrame(
        {
            "GWh": plants.energy_mwh / 1000,
            "Starts": plants.starts,
            "Start cost,\u00a0$": plants.start_cost.round().astype("int64"),
        }
    )
    text = "A plant starts when its output rises from nothing. Its owner bears any cost of that."
    yield Section("Starts", text, table=table.rename_axis("Plant").reset_index())


def _inputs(results: Results) -> Section:
    settings, rules = results.settings, results.settings.rules
    rows = {
        "Rules": f"Gate closure {spell(rules.gate_closure)}; {rules.pricing} pricing; "
        f"{rules.offer_format} offers in up to {rules.bands} bands; rebidding "
        f"{'on' if rules.rebidding else 'off'}."
        + " There is a day-ahead market."
        * rules.day_ahead,
        "Schedules": f"{rules.long_periods} periods every {spell(rules.long_every)}; "
        f"{rules.short_periods} periods every {spell(rules.short_every)}; dispatch every "
        f"{spell(rules.dispatch_every)}.",
        "Real": settings.real,
    }
    if has_history(results):
        # The scenario's own words describe a run with no history.
        rows["Assumed where nothing is recorded"] = settings.assumed
    else:
        rows["Assumed"] = settings.assumed
    table = pd.DataFrame([row for row in rows.items() if row[1]], columns=["", " "])
    text = "The scenario folder beside this page holds every setting, and reproduces the run."
    if settings.demand.files or settings.hydro.storage_files:
        place = "above" if has_history(results) else "at the top"
        text += f" Notes {place} say where files replace generated data."
    return Section("What went in", text, table=table)
