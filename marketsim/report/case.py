"""The report on a cleared case."""

from pathlib import Path

import numpy as np

from marketsim.formats.case_results import CaseResults
from marketsim.report.page import Section, canvas, styled, write_page

MOST_ROWS = 40


def write_case_report(results: CaseResults, folder: Path) -> None:
    summary, prices, flows = results.summary, results.prices, results.flows
    headlines = {
        "Total cost, $/h": f"{summary['intervals'][0]['objective']:,.2f}",
        "Generation, MW": f"{results.dispatch.mw.sum():,.1f}",
        "Lowest price, $/MWh": f"{prices.price.min():,.2f}",
        "Highest price, $/MWh": f"{prices.price.max():,.2f}",
        "Lines at a limit": f"{flows.at_limit.sum()} of {len(flows)}",
    }
    with styled():
        figure, (left, right) = canvas(2)
        left.stairs(np.sort(prices.price)[::-1], baseline=None, linewidth=1.5)
        left.set(title="Prices", xlabel="Nodes, dearest first", ylabel="$/MWh")
        loading = 100 * flows.flow_mw.abs() / flows.limit_mw.clip(lower=1e-9)
        right.stairs(np.sort(loading)[::-1], fill=True)
        right.set(
            title="Line loading", xlabel="Lines, fullest first", ylabel="% of limit", ylim=(0, 102)
        )
        setters = results.setters.drop(columns=["time", "band"]).head(MOST_ROWS)
        more = f" These are the first {MOST_ROWS}; see setters.csv." * (
            len(results.setters) > MOST_ROWS
        )
        sections = [
            Section(
                "Prices and congestion",
                "Each price is the marginal cost of load at that node.",
                figure,
            ),
            Section(
                "What set the prices",
                "The marginal offers and the binding limits." + more,
                None,
                setters,
            ),
        ]
        lead = f"One auction on {len(prices):,} nodes, with DC power flow."
        write_page(folder, summary["file"], lead, headlines, summary["notes"], sections)
