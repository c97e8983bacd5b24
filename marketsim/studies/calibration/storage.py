"""A study's one series of national storage, and the benchmark that it is measured against."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from marketsim.formats.emi.observed import read_storage
from marketsim.formats.history.national_storage import read_opening_storage
from marketsim.formats.scenario.calibration_study import Study, find_files
from marketsim.market.scenario import Scenario
from marketsim.system.errors import InputError
from marketsim.system.values import Floats
from marketsim.system.water import BENCHMARK_DEVIATIONS
from marketsim.system.wording import listed


@dataclass(frozen=True)
class Storage:
    source: str  # to start a message with
    gwh: "pd.Series[float]"
    history_gwh: "pd.Series[float]"
    notes: list[str]

    def gap_gwh(self, days: pd.DatetimeIndex) -> Floats:
        """Storage less the benchmark: history's mean for that date less 1.8 standard deviations."""
        lacking = days[~days.isin(self.gwh.index)]
        if len(lacking):
            raise InputError(f"{self.source}: there is no storage for {lacking[0].date()}")
        history = self.history_gwh.groupby(
            pd.DatetimeIndex(self.history_gwh.index).strftime("%m-%d")
        )
        dates = days.strftime("%m-%d").str.replace("02-29", "02-28")  # too few leap days to go by
        benchmark = (history.mean() - BENCHMARK_DEVIATIONS * history.std()).reindex(dates)
        lacking = days[benchmark.isna().to_numpy()]
        if len(lacking):
            raise InputError(
                f"{self.source}: storage.history needs two years with a {lacking[0]:%d %B}"
            )
        return np.asarray(self.gwh[days].to_numpy() - benchmark.to_numpy())


def study_storage(path: Path, study: Study, scenarios: Sequence[Scenario]) -> Storage:
    """From `storage.file`, or else from the history folders of the spans' `scenarios`."""
    notes: list[str] = []
    if study.storage.file:
        files = find_files(path, "storage.file", study.storage.file)
        if len(files) > 1:
            raise InputError(f"{path}, storage.file: expected one file, but {len(files)} match")
        gwh = read_storage(files[0])
        source = str(files[0])
        name = files[0].name
    else:
        lakes_gwh = _from_history(path, study, scenarios)
        gwh = lakes_gwh.sum(axis=1)
        source = f"{path}, the lake levels in the history folders"
        name = "The record of lake levels"
        notes.append(f"Storage is that of {listed(lakes_gwh.columns)}, as each day starts.")
    first, last = map(pd.Timestamp, study.storage.history)
    if first < gwh.index[0] or last > gwh.index[-1]:
        covered = f"{gwh.index[0].date()} to {gwh.index[-1].date()}"
        raise InputError(f"{path}, storage.history: {name} covers only {covered}")
    history = gwh.loc[first:last]
    if lacking := (last - first).days + 1 - len(history):
        notes.append(f"{name} lacks {lacking:,} days of storage.history.")
    return Storage(source, gwh, history, notes)


def _from_history(path: Path, study: Study, scenarios: Sequence[Scenario]) -> pd.DataFrame:
    """GWh by day and lake. The first scenario with a history says what a lake's water yields."""
    real = [scenario for scenario in scenarios if scenario.settings.history.folders]
    folders = [each.folder / name for each in real for name in each.settings.history.folders]
    if real and (chains := real[0].chains):
        days = study.storage.history[0], max(span.end for span in study.spans)
        lakes_gwh = read_opening_storage(folders, days, real[0].folder, real[0].system, chains)
        if not lakes_gwh.empty:
            return lakes_gwh
    raise InputError(
        f"{path}, storage.file: name one, or give a span history folders with its lakes' levels"
    )
