"""Draws the pictures in these pages.

    python docs/figures.py [FOLDER]

FOLDER holds the output of any built-in studies and of examples/5_train_on_nz19.py, each in a folder
named for its experiment or environment. That of `marketsim calibrate nz19` is in nz19.
"""

import json
import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import marketsim
from marketsim.report import figures
from marketsim.report.effects import forest
from marketsim.report.fit import real_years
from marketsim.report.page import COLOURS, styled
from marketsim.studies.experiment.effects import Comparison

HERE = Path(__file__).parent
KINDS = ("Auction", "Predispatch", "Reservoir")


def studies(root: Path) -> None:
    for file in sorted(root.glob("*/verdicts.csv")):
        summary, verdicts = (
            json.loads(file.with_name("summary.json").read_bytes()),
            pd.read_csv(file),
        )
        if "scenario" not in summary:  # real cases have a table instead
            continue
        figure = forest(Comparison(summary, verdicts, verdicts, verdicts))
        figure.savefig(HERE / f"{summary['experiment']}.png", dpi=90)


def training(root: Path) -> None:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    for kind, (top, bottom) in zip(KINDS, figure.subplots(2, 3).T, strict=True):
        curve, table = (
            pd.read_csv(root / kind / f"{name}.csv") for name in ("curve", "comparison")
        )
        top.plot(curve.steps / 1000, curve.reward_m, marker="o")
        top.set(title=f"{kind}: reward, $m", xlabel="Thousands of steps")
        colours = [COLOURS[1 if name == "PPO" else 0] for name in table.policy]
        bottom.barh(table.policy, table.reward, xerr=table.reward_within, color=colours)
        bottom.set(title="On unseen seeds, $m")
    figure.savefig(HERE / "training.png", dpi=90)


def calibration(folder: Path) -> None:
    daily, scores = (pd.read_csv(folder / f"{name}.csv") for name in ("daily", "scores"))
    real_years(daily, scores).savefig(HERE / "real-years.png", dpi=140)


with styled():
    run = marketsim.run("nz19-2024")
    figures.predispatch(run, "OTA", pd.Timestamp("2024-07-01")).savefig(
        HERE / "predispatch.png", dpi=100
    )
    for folder in map(Path, sys.argv[1:]):
        studies(folder)
        if (folder / "nz19/scores.csv").is_file():
            calibration(folder / "nz19")
        if all((folder / kind).is_dir() for kind in KINDS):
            training(folder)
