"""What the commands print."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from marketsim.formats.results.case import CaseResults
from marketsim.formats.results.run import Results
from marketsim.formats.scenario.price_errors import shown_nodes
from marketsim.system.network import key_nodes
from marketsim.system.wording import counted

if TYPE_CHECKING:
    from marketsim.api.download import Download
    from marketsim.studies.calibration.study import Calibration
    from marketsim.studies.experiment.effects import Comparison
    from marketsim.studies.game.learn import LearningResults
    from marketsim.studies.predispatch import PredispatchResults
    from marketsim.studies.water.values import WaterValues

LOG_SECONDS = 10
FIRMS_SHOWN = 5


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    with training_bar(title) as (progress, _):
        yield progress


@contextmanager
def training_bar(title: str) -> Iterator[tuple[Callable[[float], None], Callable[[str], None]]]:
    """A bar whose text can change. Where there is no terminal, that text is logged now and then."""
    console, logged = Console(stderr=True), time.monotonic()
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(title), total=1)

        def say(text: str) -> None:
            nonlocal logged
            bar.update(task, description=escape(text))
            if bar.disable and time.monotonic() > logged + LOG_SECONDS:
                logged = time.monotonic()
                console.out(text, highlight=False)

        yield lambda share: bar.update(task, completed=share), say


def show_run(results: Results) -> None:
    from marketsim.report.run import span

    s = results.summary
    prices = ", ".join(f"{node} {s['mean_price'][node]:,.2f}" for node in results.key_nodes)
    print(f"{s['scenario']}: {span(results)}, seed {s['seed']}, {s['clearings']:,} clearings")
    print(f"  {'Mean price, $/MWh':<20}{prices}")
    for key in ("load_payment", "generator_revenue", "network_rental", "production_cost"):
        print(f"  {key.replace('_', ' ').capitalize():<20}${s[key]:>17,.2f}")
    if start_cost := s.get("start_cost"):
        print(f"  {'  of which starts':<20}${start_cost:>17,.2f}")
    _show_money(results)
    if s["unserved_mwh"] > 1e-6:
        print(f"  {'Unserved load':<20}{s['unserved_mwh']:,.1f} MWh")
    if s.get("demand_response_mwh", 0) > 1e-6:
        print(f"  {'Demand response':<20}{s['demand_response_mwh']:,.1f} MWh")
    for reason, count in s["rejections"].items():
        print(f"  {count:,} offers rejected as {reason}")
    if metered := s.get("metered_mwh"):
        print(f"  {'Generation, GWh':<20}{'simulated':>10}{'metered':>10}")
        for fuel in sorted({*metered, *s["generation_mwh"]}):
            ours, theirs = s["generation_mwh"].get(fuel, 0), metered.get(fuel, 0)
            print(f"    {fuel:<18}{ours / 1000:>10,.1f}{theirs / 1000:>10,.1f}")
    if observed := s.get("observed_prices"):
        title = f"Prices by {observed['by']}"
        print(f"  {title:<20}{'simulated':>10}{'observed':>10}{'bias':>10}{'abs. error':>12}")
        for node in shown_nodes(observed, results.key_nodes):
            e = observed["nodes"][node]
            print(
                f"    {node:<18}{e['simulated_mean']:>10,.2f}{e['observed_mean']:>10,.2f}"
                f"{e['bias']:>+z10,.2f}{e['mean_absolute_error']:>12,.2f}"
            )
    _show_history(results)
    _finish(s["notes"], results.folder)


def _show_money(results: Results) -> None:
    """Who paid for any reserve, and the profits of the firms with most revenue."""
    s = results.summary
    if s.get("reserve_charge") or s.get("hvdc_reserve_charge"):
        print(
            f"  {'Reserve':<20}${s['reserve_revenue']:>17,.2f}, paid by generators "
            f"(${s['reserve_charge']:,.2f}) and the HVDC owner (${s['hvdc_reserve_charge']:,.2f})"
        )
    firms = results.firms.set_index("firm").sort_values("revenue", ascending=False)
    titles = {"profit": "settled"}
    if firms.storage_gain_mwh.any():
        titles["net_profit"] = "net of storage"
    rows = list(firms.head(FIRMS_SHOWN).iterrows())
    rows.append(("All firms", firms.sum()))
    print(f"  {'Profit, $':<20}" + "".join(f"{title:>18}" for title in titles.values()))
    for firm, row in rows:
        print(f"    {firm!s:<18}" + "".join(f"{row[name]:>z18,.0f}" for name in titles))


def _show_history(results: Results) -> None:
    from marketsim.report.real import has_history, percent, real_headlines

    if not has_history(results):
        return
    inputs = results.summary.get("inputs", [])
    width = max((len(each["input"]) for each in inputs), default=0)
    if inputs:
        print("  Inputs")
    for each in inputs:
        share = percent(each["recorded"])
        if share == "0%":
            origin = each["otherwise"]
        elif share == "100%":
            origin = f"real, from {each['source']}"
        else:
            origin = f"{share} real, from {each['source']}; the rest {each['otherwise']}"
        print(f"    {each['input']:<{width}}  {origin}")
    for title, (simulated, real) in real_headlines(results).items():
        print(f"  {title}: {simulated} (real {real})")


def show_predispatch(results: "PredispatchResults", out: Path) -> None:
    s = results.summary
    runs = " and ".join(f"{count:,} {name}" for name, count in s["runs"].items())
    print(f"{s['node']}: {runs} runs, against the {s['against']} of {s['periods']:,} periods")
    print(f"  {'Bias':<21}{s['bias']:>+z10,.2f} $/MWh")
    print(f"  {'Mean absolute error':<21}{s['mean_absolute_error']:>10,.2f} $/MWh")
    _finish(s["notes"], out)


def show_case(results: CaseResults, out: Path) -> None:
    s, price = results.summary, results.prices.price
    count, each = len(s["intervals"]), pd.DataFrame(s["intervals"])
    mean = ", on average" * (count > 1)
    print(
        f"{s['file']}: {results.prices.node.nunique():,} nodes, {count} interval{'s' * (count > 1)}"
    )
    meaning = " (vSPD's SystemOFV)" * (results.reserves is not None)
    print(f"  Objective   ${each.objective.mean():,.2f} an hour{mean}{meaning}")
    print(f"  Prices      {price.min():,.2f} to {price.max():,.2f} $/MWh")
    if (differences := results.differences) is not None:
        change = round((each.cost - each.base_cost).mean(), 2)
        print(
            f"  Against the base case, cost changes by "
            f"{'-' if change < 0 else '+'}${abs(change):,.2f} an hour{mean}"
        )
        moved = (
            differences[differences.quantity == "price"].groupby("name")[["base", "changed"]].mean()
        )
        for node, row in moved.loc[key_nodes(moved.index)].iterrows():
            print(f"    {node:<10}{row.base:>10,.2f} to {row.changed:,.2f} $/MWh")
    _finish(s["notes"], out)


def show_learning(results: "LearningResults", out: Path) -> None:
    s = results.summary
    games = s["half_hours"] * s["games"]
    print(
        f"{s['scenario']}: {counted(games, 'game')} of {s['rounds']:,} rounds, "
        f"mean load {s['load_mw']:,.0f} MW"
    )
    spread = "" if s["sd"] is None else f", s.d. {s['sd']:,.2f} between games"
    print(f"  Load-weighted price   ${s['price']:,.2f}/MWh{spread}")
    print(f"  With offers at cost   ${s['price_at_cost']:,.2f}/MWh")
    print(f"  Best single deviation ${s['largest_gain']:,.0f}/h more for the plant, on average")
    _finish(s["notes"], out)


def show_calibration(result: "Calibration", out: Path) -> None:
    from marketsim.report.calibration import LABELS, span_title

    print(f"{result.study.name}: {result.games:,} games. Errors of weekly mean prices, $/MWh")
    for span, rows in result.overall.groupby("span", sort=False):
        title = f"{span_title(result, str(span))}, mean {rows.observed_mean.iloc[0]:,.1f}"
        print(f"  {title:<40}{'bias':>9}{'s.d.':>9}{'p':>9}")
        for row in rows.itertuples():
            figures = f"{row.bias:>+z9.1f}{row.sd:>9.1f}{row.p_value:>9.3f}"
            print(f"    {LABELS[str(row.model)]:<38}{figures}")
    print(f"Fitted settings: {out / 'fitted.toml'}")
    _finish(result.notes, out)


def show_water_values(results: "WaterValues", out: Path) -> None:
    from marketsim.report.water_values import outline

    s = results.summary
    gap, paths = s["gap"], s["simulation"]
    print(f"{s['source']}: {outline(s)}")
    adjusted = ", risk-adjusted" * bool(s["risk"]["weight"])
    print(f"  {'Lower bound':<16}${s['lower_bound']:>17,.2f}{adjusted}")
    if gap:
        spread = f"+/- {gap['high'] - gap['gap']:,.0f} (95%, {gap['paths']:,} sampled paths)"
        print(f"  {'Gap':<16}${gap['gap']:>z17,.2f} {spread}")
    print(
        f"  {'Running cost':<16}${paths['mean_cost']:>17,.2f} on average over "
        f"{paths['paths']:,} {paths['inflows']} path{'s' * (paths['paths'] > 1)}, before end values"
    )
    _finish(s["notes"], out)


def show_comparison(comparison: "Comparison", out: Path) -> None:
    from marketsim.report.effects import table

    s, effects = comparison.summary, table(comparison).set_index("Variant")
    print(f"{s['experiment']}: {s['runs']:,} runs. Effects in brackets cannot be told from noise.")
    for heading, cells in effects.items():
        print(f"  {heading}")
        for name, cell in cells[cells != ""].items():
            print(f"    {name!s:<{effects.index.str.len().max()}}  {cell}")
    _finish(s["notes"], out)


def show_download(done: "Download", year: int) -> None:
    megabytes = sum(path.stat().st_size for path in done.fetched) / 1e6
    print(
        f"{done.folder}: fetched {counted(len(done.fetched), 'file')} for {year} "
        f"({megabytes:,.1f} MB), and {len(done.skipped):,} more were up to date"
    )
    for what in done.missing:
        print(f"Not found: {what}")
    for note in done.notes:
        print(f"Note: {note}")
    print("The data is provided by the Electricity Authority (New Zealand).")


def _finish(notes: list[str], out: Path) -> None:
    for note in notes:
        print(f"Note: {note}")
    print(f"Report: {out / 'report.html'}")
