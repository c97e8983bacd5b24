"""The report on real predispatch schedules."""

from pathlib import Path

import pandas as pd

from marketsim.report import figures
from marketsim.report.page import Section, styled, write_page
from marketsim.studies.predispatch import PredispatchResults

COLUMNS = {
    "hours_ahead": "Hours ahead, up to",
    "count": "Forecasts",
    "bias": "Bias",
    "mean_absolute_error": "Mean absolute error",
    "root_mean_square_error": "Root mean square error",
}


def write_predispatch_report(results: PredispatchResults, folder: Path) -> None:
    s, day = results.summary, pd.Timestamp(results.summary["day"])
    rows = results.forecasts[results.forecasts.trading_date == day]
    final = rows.assign(price=rows.final_price).drop_duplicates("time").sort_values("time")
    schedules = rows.assign(schedule=rows.schedule.str[-1].map({"L": "long", "S": "short"}))
    runs = " and ".join(f"{count:,} {name}" for name, count in s["runs"].items())
    headlines = {
        "Bias": f"{s['bias']:+z,.2f} $/MWh",
        "Mean absolute error": f"{s['mean_absolute_error']:,.2f} $/MWh",
        "Forecasts": f"{s['count']:,}",
    }
    with styled():
        sections = [
            Section(
                f"Predispatch against the {s['against']}",
                "Each coloured line is one schedule's prices for the day.",
                figures.convergence(schedules, final, s["node"], s["against"]),
            ),
            Section(
                "Errors by lead time",
                f"Each forecast less the {s['against']}, in $/MWh, over all the files' days.",
                table=results.errors[list(COLUMNS)]
                .astype({"hours_ahead": int})
                .rename(columns=COLUMNS),
            ),
        ]
        lead = f"Real schedules: {runs} runs, compared over {s['periods']:,} periods."
        write_page(folder, f"Predispatch at {s['node']}", lead, headlines, s["notes"], sections)
