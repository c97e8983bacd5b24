"""Runs study.toml, prints the table in docs/calibration.md, and draws its chart.

python benchmarks/swem/run.py OUT [CHART.png]

MARKETSIM_DATA names the folder that holds the data. One core is used.
"""

import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

from marketsim import calibrate
from marketsim.formats.scenario.calibration_study import Curves
from marketsim.report.calibration import LABELS, weekly_figure
from marketsim.report.page import styled
from marketsim.studies.calibration.fitting import fit_seasons
from marketsim.studies.calibration.study import Calibration, read_plan, run_plan

STUDY = Path(__file__).with_name("study.toml")


def without_fuel(result: Calibration) -> Calibration:
    """The same agents and seeds, on curves that ignore fuel.

    Neither behaviour nor a day's best water value depends on fuel_power, so no search is repeated.
    """
    plan = read_plan(STUDY)
    points = result.water_values.query("model == 'agents'").drop(columns="fuel_factor")
    strategies = {"learning": result.learning, "curves": Curves()}
    study = plan.study.model_copy(
        update={"strategies": plan.study.strategies.model_copy(update=strategies)}
    )
    no_days = plan.water_days[:0]
    plan = replace(
        plan, study=study, given=fit_seasons(points), behaviour_days=no_days, water_days=no_days
    )
    return run_plan(plan, workers=1)


def print_rows(statistics: pd.DataFrame, suffix: str = "") -> None:
    for row in statistics.itertuples():
        print(
            f"| {row.span}: {row.observed_mean:.1f} | {LABELS[row.model]}{suffix} "
            f"| {row.bias:+.1f} | {row.sd:.1f} | {row.rmse:.1f} | {row.correlation:.2f} "
            f"| {row.p_value:.3f} |"
        )


def main(out: str, *charts: str) -> None:
    result = calibrate(STUDY, out=out, workers=1)
    print_rows(result.overall)
    for chart in charts:
        with styled():
            weekly_figure(result).savefig(chart, dpi=100)
    print_rows(without_fuel(result).overall.query("model == 'agents'"), ", without fuel")


if __name__ == "__main__":
    main(*sys.argv[1:])
