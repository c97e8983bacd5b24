"""The outcome of a fit to real years."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from marketsim.formats.output import write_tables
from marketsim.formats.scenario.settings import put

FITTED, LEFT_OUT, TEST = "fitted", "left out", "test"  # what a span is to the fit that is scored
TABLES = ("scores", "parameters", "daily", "statistics", "steps")
SETTINGS_FILE = "fitted.toml"
SCORES = [
    *("span", "sample", "model", "weeks", "real_mean_price", "bias", "rmse", "correlation"),
    *("storage_rmse_gwh", "thermal_gwh", "real_thermal_gwh"),
]


@dataclass(frozen=True)
class FitResults:
    """docs/fitting.md describes the tables."""

    summary: dict[str, Any]
    scores: pd.DataFrame
    parameters: pd.DataFrame
    daily: pd.DataFrame
    statistics: pd.DataFrame
    steps: pd.DataFrame

    @property
    def settings(self) -> dict[str, Any]:
        """The fitted values by dotted key, as `marketsim.run` takes them."""
        return dict(self.summary["settings"])

    def write(self, folder: Path) -> None:
        write_tables(folder, self)
        content: dict[str, Any] = {}
        for key, value in self.settings.items():
            put(content, key, value)
        (folder / SETTINGS_FILE).write_text(tomli_w.dumps(content), encoding="utf-8")
