"""The report on a calibration study."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from marketsim.report.figures import date_axis, price_axis
from marketsim.report.page import COLOURS, Section, canvas, styled, write_page
from marketsim.studies.calibration.accuracy import MEAN, series
from marketsim.studies.calibration.study import Calibration
from marketsim.system.water import water_value

LABELS = {
    "observed": "Observed",
    "agents": "Learning agents",
    "at_cost": "At cost, agents' water values",
    "at_cost_refitted": "At cost, own water values",
    "regression": "Regression on storage",
    "regression_with_gas": "Regression on storage and gas",
}
LINES: dict[str, dict[str, Any]] = {
    "observed": {"color": "black", "linewidth": 1.8},
    "agents": {"color": COLOURS[0], "linewidth": 1.8},
    "at_cost": {"color": COLOURS[5], "linewidth": 1, "linestyle": ":"},
    "at_cost_refitted": {"color": COLOURS[1], "linewidth": 1},
    "regression": {"color": COLOURS[2], "linewidth": 1, "linestyle": "--"},
    "regression_with_gas": {"color": COLOURS[3], "linewidth": 1, "linestyle": "-."},
}
HEADINGS = {
    "span": "Span",
    "node": "Place",
    "model": "Model",
    "observed_mean": "Observed",
    "bias": "Bias",
    "sd": "S.d.",
    "rmse": "RMSE",
    "correlation": "Correlation",
    "p_value": "p",
}
# Young, Poletti and Browne (2012), Table 4: the mean of their 19 nodes.
PAPER = {
    "span": "2006, the paper",
    "node": MEAN,
    "model": "agents",
    "bias": 7.22,
    "sd": 15.80,
    "p_value": 0.0018,
}
MOST_ROWS = 10


def span_title(result: Calibration, name: str) -> str:
    fitted = result.study.calibration and result.study.calibration.name == name
    return f"{name}, {'in' if fitted else 'out of'} sample"


def write_calibration_report(result: Calibration, folder: Path) -> None:
    study, overall = result.study, result.overall
    headlines = {
        span_title(result, str(row.span)): f"{row.bias:+z.1f} ± {row.sd:.1f}"
        for row in overall[overall.model == "agents"].itertuples()
    }
    headlines["The paper, for 2006"] = f"{PAPER['bias']:+.1f} ± {PAPER['sd']:.1f}"
    lead = (
        f"Roth-Erev agents against observed prices, after Young, Poletti and Browne (2012). Each "
        f"price is the mean of {study.games} game{'s' * (study.games > 1)} of "
        f"{study.rounds:,} rounds, in trading period{'s' * (len(study.periods) > 1)} "
        f"{', '.join(map(str, study.periods))}. "
        "Below are the bias and standard deviation of their weekly errors, in $/MWh."
    )
    text = (
        "Predicted less observed weekly means, in $/MWh. p is the paired t-test's, for no bias. "
        "It is too small where errors persist from week to week; statistics.csv has their "
        "autocorrelation. The paper's row is for another year, with half-hourly prices and outages."
    )
    with styled():
        sections = [
            Section("Accuracy", text, table=_table(pd.concat([overall, pd.DataFrame([PAPER])])))
        ]
        sections += _spans(result)
        sections += _stages(result)
        notes = [f"{k}: {v}" for k, v in (("Real", study.real), ("Assumed", study.assumed)) if v]
        table = pd.DataFrame({"Note": result.notes})
        if len(table):
            sections.append(Section("Notes", "On the fit, and on the input.", table=table))
        write_page(folder, study.name, lead, headlines, notes, sections)


def _table(statistics: pd.DataFrame) -> pd.DataFrame:
    table = statistics[list(HEADINGS)].assign(model=statistics.model.map(LABELS))
    table["p_value"] = [
        "" if np.isnan(p) else f"{p:.3f}" if p >= 0.001 else "<0.001" for p in table.p_value
    ]
    table = table.astype(object).where(table.notna(), "")
    return table.rename(columns=HEADINGS).infer_objects()


def _overall(table: pd.DataFrame, span: str) -> pd.DataFrame:
    rows = table[table.span == span]
    return pd.DataFrame(rows[rows.node == rows.node.iloc[-1]])


def _lines(axes: Any, x: Any, rows: pd.DataFrame) -> None:
    for name in series(rows):
        axes.plot(x, rows[name], label=LABELS[name], **LINES[name])
    price_axis(axes, rows[series(rows)].dropna().to_numpy())


def _weeks(axes: Any, result: Calibration, span: str) -> None:
    weeks = _overall(result.weekly, span).set_index("week").asfreq("7D")  # shows any gaps
    _lines(axes, weeks.index, weeks)
    date_axis(axes, most=7)


def _legend(figure: Figure) -> None:
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside lower center", ncols=len(names) if len(names) < 6 else 3
    )


def weekly_figure(result: Calibration) -> Figure:
    """Every span's weekly prices, side by side."""
    figure, panels = canvas(len(result.study.spans), 3.6)
    for axes, span in zip(panels, result.study.spans, strict=True):
        _weeks(axes, result, span.name)
        axes.set_title(span_title(result, span.name))
    _legend(figure)
    return figure


def _spans(result: Calibration) -> Iterator[Section]:
    for name, rows in result.statistics.groupby("span", sort=False):
        span, places = str(name), [place for place in rows.node.unique() if place != MEAN]
        figure, (left, right) = canvas(2, 3.6, width_ratios=[1.8, 1])
        _weeks(left, result, span)
        left.set_title("Weekly means")
        curves = _overall(result.duration, span)
        _lines(right, 100 * curves.share_of_time, curves)
        daily = result.prices.trading_period[result.prices.span == span].isna().all()
        unit = "days" if daily else "half hours"
        right.set(title="Duration curves", xlabel=f"% of {unit} with a higher price", xlim=(0, 100))
        _legend(figure)
        if len(places) == 1:
            yield Section(span_title(result, span), f"Prices for {places[0]}.", figure)
        else:
            table = _table(rows[rows.model == "agents"]).drop(columns="Span")
            yield Section(
                span_title(result, span), f"The mean of {', '.join(places)}.", figure, table
            )


def _stages(result: Calibration) -> Iterator[Section]:
    settings = result.learning.model_dump(exclude_none=True)
    text = (
        "The agents use " + ", ".join(f"{key} = {value}" for key, value in settings.items()) + "."
    )
    table = result.behaviour.head(MOST_ROWS)
    if len(table):
        text += (
            f" These are the best {len(table)} of {len(result.behaviour)} candidates, by their "
            "error in $/MWh on days of high storage, with water worth nothing."
        )
        table = table.astype(dict.fromkeys(result.study.behaviour.search, str))
    yield Section("Stage one: behaviour", text, table=table.rename(columns=HEADINGS))

    rows = [
        (LABELS[model], season, w, f"{y:g}", c)
        for model, curves in result.curves.items()
        for season, (w, y, c) in curves.items()
    ]
    text = "Water is worth w exp(y D) + c $/MWh, where D is storage less its benchmark, in GWh."
    given = result.study.strategies.curves
    if given.fuel_power:
        text += (
            f" That is at a thermal cost index of ${given.fuel_reference:g}/MWh, as the charts "
            f"are. The value follows the index to the power {given.fuel_power:g}."
        )
    text += (
        " A dot is the value that best fits one day. Curves span every day that is predicted."
    ) * bool(len(result.water_values))
    table = pd.DataFrame(rows, columns=["Model", "Season", "w", "y", "c"])
    yield Section("Stage two: water values", text, _curves(result), table)


def _curves(result: Calibration) -> Figure:
    seasons, points = result.prices.groupby("season").gap_gwh, result.water_values
    figure, panels = canvas(seasons.ngroups, 3.4)
    for axes, (season, gaps) in zip(panels, seasons, strict=True):
        gap_gwh = np.linspace(gaps.min(), gaps.max(), 200)
        for model, curves in result.curves.items():
            colour = LINES[model]["color"]
            axes.plot(
                gap_gwh,
                water_value(curves[str(season)], gap_gwh),
                color=colour,
                label=LABELS[model],
            )
            if len(points):
                days = points[(points.model == model) & (points.season == season)]
                on_curve = days.water_value / days.get("fuel_factor", 1)
                axes.scatter(days.gap_gwh, on_curve, s=12, color=colour)
        axes.set(
            title=str(season).capitalize(),
            xlabel="D: storage less its benchmark, GWh",
            ylabel="$/MWh",
        )
    _legend(figure)
    return figure
