"""The report of a fit to real years."""

from pathlib import Path
from typing import Any

import matplotlib.dates as mdates
import pandas as pd
from matplotlib.figure import Figure

from marketsim.formats.results.pairs import DAY
from marketsim.formats.results.real import weekly_groups
from marketsim.formats.scenario.settings import spell_settings
from marketsim.report.page import COLOURS, Section, canvas, styled, write_page
from marketsim.studies.fit.results import FITTED, LEFT_OUT, TEST, FitResults
from marketsim.studies.realism.statistics import side_by_side, spell_figure

REAL: dict[str, Any] = {"color": "#222222", "linewidth": 1.5, "label": "Real"}
LINES: dict[str, dict[str, Any]] = {
    FITTED: {"color": COLOURS[0], "linewidth": 1.7, "label": "Simulated"},
    LEFT_OUT: {
        "color": COLOURS[1],
        "linewidth": 1.2,
        "linestyle": (0, (3, 1.3)),
        "label": "Simulated, when left out of the fit",
    },
}
LINES[TEST] = LINES[FITTED]
COLUMNS = {
    "span": "Span",
    "sample": "Sample",
    "model": "Model",
    "real_mean_price": "Real mean",
    "bias": "Bias",
    "rmse": "RMSE",
    "correlation": "Correlation",
    "storage_rmse_gwh": "Storage RMSE",
    "thermal_gwh": "Thermal GWh",
    "real_thermal_gwh": "Real GWh",
}
MOST_ACROSS = 4
WEEKLY_FROM_DAYS = 84


def real_years(daily: pd.DataFrame, scores: pd.DataFrame) -> Figure:
    """Simulated against real price and storage, from the tables or CSV files of those names.

    Call it within `styled()`. At 140 dots an inch, it is 1,400 wide.
    """
    daily = daily.assign(span=daily["span"].astype(str), **{DAY: pd.to_datetime(daily[DAY])})
    scores = scores.assign(span=scores["span"].astype(str)).query("model == 'simulation'")
    spans = list(daily["span"].unique())
    has_lakes = bool(daily["simulated_storage_gwh"].notna().any())
    heights = [2.7, 1.8] if has_lakes else [2.9]
    bands = -(-len(spans) // MOST_ACROSS)
    across = -(-len(spans) // bands)
    figure = Figure(figsize=(10, 0.4 + bands * sum(heights)), layout="constrained")
    grid = figure.subplots(
        bands * len(heights), across, squeeze=False, sharey="row", height_ratios=heights * bands
    )
    columns = [column for band in grid.reshape(bands, -1, across) for column in band.T]
    weekly = bool(daily.groupby("span")[DAY].nunique().min() >= WEEKLY_FROM_DAYS)
    for span, panels in zip(spans, columns, strict=False):
        _draw_span(panels, daily[daily["span"] == span], weekly)
        _caption(panels[0], span, scores[scores["span"] == span])
    for panels in columns[len(spans) :]:
        for axes in panels:
            axes.remove()
    titles = [f"{'Weekly' if weekly else 'Daily'} national price, $/MWh", "Hydro storage, GWh"]
    for row, axes in enumerate(grid[:, 0]):
        is_price = row % len(heights) == 0
        axes.set_ylabel(titles[row % len(heights)])
        low, high = axes.get_ylim()
        below = min(0, *(line.get_ydata().min() for line in axes.lines))
        axes.set_ylim(low if below < 0 else 0, high * (1.15 if is_price else 1))  # for the captions
        axes.yaxis.set_major_formatter("{x:,g}")
    lines = {line.get_label(): line for panels in columns for line in panels[0].lines}
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=3, fontsize=10)
    return figure


def _draw_span(panels: Any, rows: pd.DataFrame, weekly: bool) -> None:
    for number, (sample, own) in enumerate(rows.groupby("sample", sort=False)):
        days = own.set_index(DAY).select_dtypes("number")
        days["date"] = mdates.date2num(days.index)
        prices = days
        if weekly:
            prices = weekly_groups(days).mean()
        for axes, table, name in zip(
            panels, (prices, days), ("price", "storage_gwh"), strict=False
        ):
            if number == 0:
                axes.plot(table["date"], table[f"real_{name}"], **REAL)
                axes.fill_between(table["date"], table[f"real_{name}"], color="#00000012", lw=0)
            axes.plot(table["date"], table[f"simulated_{name}"], **LINES[str(sample)])
    for axes in panels:
        axes.set_xlim(days["date"].min(), days["date"].max())
        locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(mdates.DateFormatter("%b" if len(days) > 180 else "%d %b"))
        axes.grid(visible=False, axis="x")


def _caption(axes: Any, span: str, scores: pd.DataFrame) -> None:
    was_fitted = FITTED in set(scores["sample"])
    title = f"{span}, {'fitted' if was_fitted else 'not fitted'}"
    axes.set_title(title, fontsize=11, fontweight="bold")
    for number, row in enumerate(scores.to_dict("records")):
        text = f"RMSE ${row['rmse']:,.0f}"
        if pd.notna(row["correlation"]):
            text += f", correlation {row['correlation']:.2f}"
        if row["sample"] == LEFT_OUT:
            text = f"Left out: {text}"
        place = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "top"}
        colour = LINES[row["sample"]]["color"]
        axes.annotate(text, (0, 1), (6, -2 - 12 * number), color=colour, fontsize=8.5, **place)


def score_table(scores: pd.DataFrame) -> pd.DataFrame:
    """As text, for people to read."""
    table = scores[list(COLUMNS)].copy()
    for name in table.select_dtypes("number"):
        table[name] = table[name].map(spell_figure)
    return table.rename(columns=COLUMNS)


def _losses(steps: pd.DataFrame) -> Figure:
    figure, (axes,) = canvas(height=2.6)
    for name, own in steps.groupby("fit", sort=False):
        (line,) = axes.plot(own["round"], own["loss"].cummin(), marker="o", label=str(name))
        refused = own[~own["accepted"]]
        axes.plot(refused["round"], refused["loss"], "x", color=line.get_color())
    axes.set(xlabel="Round", ylabel="Loss", xticks=steps["round"].unique(), ylim=(0, None))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def write_fit_report(fitted: FitResults, folder: Path) -> None:
    summary = fitted.summary
    spans = ", ".join(span["name"] for span in summary["fit"])
    lead = f"{summary['description']} Fitted on {spans}, in {summary['runs']:,} runs of the clock."
    if summary["search"]:
        runs = "Every run" if summary["score_on"] == "search" else "The search, but not the scores,"
        lead += f" {runs} had {spell_settings(summary['search'])}."
    headlines = {}
    rmse = fitted.scores.groupby(["sample", "model"], sort=False)["rmse"].mean()
    for sample in fitted.scores["sample"].unique():
        ours = f"${rmse[sample, 'simulation']:,.0f}"
        headlines[f"Mean RMSE, {sample}"] = (
            f"{ours} (regression ${rmse[sample, 'regression']:,.0f})"
        )
    about = [f"{key.capitalize()}: {summary[key]}" for key in ("real", "assumed") if summary[key]]
    values = fitted.parameters.set_index("parameter").map("{:.4g}".format).reset_index()
    with styled():
        sections = [
            Section(
                "Price and storage",
                "Each run is given its opening storage and the history's inputs, and never sees "
                "real prices or later storage.",
                real_years(fitted.daily, fitted.scores),
            ),
            Section(
                "Scores",
                "Bias, root mean square error (RMSE) and correlation are of the weekly national "
                "price, in $/MWh. Storage is daily, in GWh. A span that is left out is scored by a "
                "fit on the others. The regression is told the real storage and the cost of gas.",
                table=score_table(fitted.scores),
            ),
            Section(
                "Parameters",
                "Where the fits differ much, the spans do not pin a parameter down.",
                table=values.rename(columns=lambda name: name[0].upper() + name[1:]),
            ),
            Section(
                "How lively the market is",
                "None of these is fitted. Real figures are in brackets, where history has them.",
                table=side_by_side(fitted.statistics[fitted.statistics["sample"] != LEFT_OUT]),
            ),
            Section("The search", "A cross is a step that was refused.", _losses(fitted.steps)),
            Section("Notes", "", table=pd.DataFrame({"Note": [*summary["notes"], *about]})),
        ]
        write_page(
            folder, f"Calibration: {summary['study']}", lead.strip(), headlines, [], sections
        )
