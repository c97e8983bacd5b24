"""The measured lakes' total storage over many years, without reading the rest of a history."""

from collections.abc import Iterable
from datetime import date, timedelta
from pathlib import Path

import pandas as pd

from marketsim.formats.history.archive import WATER, kind_of
from marketsim.formats.history.sources import find_sources, unpacked
from marketsim.formats.history.water_files import read_water, water_kind
from marketsim.formats.history.water_gauges import read_yields
from marketsim.formats.history.water_levels import reservoir_levels, stored_gwh
from marketsim.system.assets import System
from marketsim.system.catchments import Catchments


def read_opening_storage(
    folders: Iterable[Path],
    days: tuple[date, date],
    scenario_folder: Path,
    system: System,
    catchments: Catchments,
) -> pd.DataFrame:
    """GWh by day and lake as each day starts, which is the reading of the day before.

    It has only the lakes with storage files, and only the days on which all of those are known.
    """
    sources = [
        source
        for source in find_sources(folders)[0]
        if kind_of(source) == WATER and water_kind(source.path, source.head) == "lake_storage"
    ]
    first_eve, last_eve = (day - timedelta(days=1) for day in days)
    with unpacked(sources) as files:
        # Each span's own reading of the files has the notes on them.
        tables = read_water(files, first_eve, last_eve, notes=[])
    if "lake_storage" not in tables:
        return pd.DataFrame()
    yields = read_yields(scenario_folder, system, catchments)
    levels = reservoir_levels(tables["lake_storage"], yields, system, catchments)
    closing_gwh = stored_gwh(levels.loc[pd.Timestamp(first_eve) :], system, catchments)
    return closing_gwh.dropna(axis=1, how="all").dropna().shift(1, freq="D")
