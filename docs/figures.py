"""Draws the pictures in these pages.

python docs/figures.py
"""

from pathlib import Path

import pandas as pd

import marketsim
from marketsim.report import figures
from marketsim.report.page import styled

HERE = Path(__file__).parent

with styled():
    run = marketsim.run("nz19-2024")
    figures.predispatch(run, "OTA", pd.Timestamp("2024-07-01")).savefig(
        HERE / "predispatch.png", dpi=100
    )
