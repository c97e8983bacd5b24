"""Fits an archive of published files to a scenario."""

from collections.abc import Callable, Collection, Mapping
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from marketsim.formats.history.archive import Archive
from marketsim.formats.history.compared import add_real
from marketsim.formats.history.day_rows import DAY
from marketsim.formats.history.demand import LOAD_SEASONS, Demand, real_demand
from marketsim.formats.history.frame import METERED_FUELS, Frame
from marketsim.formats.history.matching import METERS
from marketsim.formats.history.meters import Meters, read_meters
from marketsim.formats.history.output import add_output
from marketsim.formats.history.past import Past
from marketsim.formats.history.planned import OUTAGE_CODES, add_outages
from marketsim.formats.history.water import WATER_TABLES, add_water
from marketsim.market.settings import Settings
from marketsim.system.assets import System
from marketsim.system.calendar import PERIOD_MINUTES
from marketsim.system.catchments import Catchments
from marketsim.system.errors import InputError, unknown
from marketsim.system.wording import listed
from marketsim.world.inputs import Seasons
from marketsim.world.series import CARBON, Quantity, Recorded

HISTORY_TABLES = (METERS, OUTAGE_CODES, LOAD_SEASONS, *WATER_TABLES)  # read only with history
INPUTS = ("demand", *METERED_FUELS, "inflows", "storage", "outages", CARBON)  # and each fuel


def past_of(
    archive: Archive,
    folder: Path,
    settings: Settings,
    system: System,
    system_on: Callable[[date], System],
    sites: Mapping[str, str],
    catchments: Catchments | None = None,
    seasons: Seasons | None = None,
    on_chains: bool | None = None,
) -> Past:
    """What the files give a run of the scenario in `folder`.

    `system` has its `units`, and its plant at their largest. `system_on` gives the plant, lines
    and load shares of a day. Neither should have the changes of `[structure]`, which are no part
    of what happened. `sites` gives each site's node. The last three are for `add_water`.
    """
    run = settings.run
    run_days = (run.start, run.start + timedelta(days=run.days - 1))
    frame = Frame(archive, folder, system, system_on, list(settings.changes), sites, run_days)
    without = _without(settings, frame)
    past = Past(notes=list(archive.notes))
    meters = read_meters(frame, past.notes)
    _add_demand_and_output(past, frame, meters, settings, without)
    _add_prices(past, frame, without)
    if "outages" not in without:
        add_outages(past, frame)
    if catchments is not None:
        add_water(past, archive.tables, folder, system, catchments, settings, seasons, on_chains)
    add_real(past, frame, meters)
    return past


def _without(settings: Settings, frame: Frame) -> set[str]:
    fuels = [use.fuel for use in frame.eras[0][1].fuel_uses]
    known = list(dict.fromkeys([*INPUTS, *fuels, "gas", "coal", "diesel"]))
    for name in settings.history.without:
        if name.lower() not in known:
            raise InputError(f"history.without: {unknown('input', name, known)}")
    return {name.lower() for name in settings.history.without}


def _add_demand_and_output(
    past: Past, frame: Frame, meters: Meters, settings: Settings, without: Collection[str]
) -> None:
    nodes = list(frame.system.network.index)
    never = np.zeros(len(frame.periods), dtype=bool)
    demand = Demand(np.full((len(never), len(nodes)), np.nan), never, never)
    if "demand" not in without and not settings.demand.files:
        usual_mw = settings.history.usual_load_mw
        demand = real_demand(frame, meters, settings.demand, usual_mw, past.notes)
    if demand.restored_mw is not None:
        past.records += frame.record("restored_load", nodes, demand.restored_mw, "Grid_export")
    mw = demand.mw - add_output(past, frame, meters, demand, without)
    sources = {"Generation_MD": demand.from_generation, "Grid_export": demand.from_export}
    for source, chosen in sources.items():
        past.records += frame.record("demand", nodes, np.where(chosen[:, None], mw, np.nan), source)


def _add_prices(past: Past, frame: Frame, without: Collection[str]) -> None:
    """Of fuel and carbon. JADE's carbon price is laid over that of a list, unless projected."""
    days = pd.DatetimeIndex(frame.days[:-1])
    edges = PERIOD_MINUTES * frame.day_starts

    def by_day(name: str) -> pd.DataFrame:
        table = frame.archive.tables.get(name)
        return pd.DataFrame(index=days) if table is None else table.set_index(DAY).reindex(days)

    def add(quantity: Quantity, table: pd.DataFrame, source: str) -> None:
        table = table.drop(columns=list(without), errors="ignore").dropna(axis=1, how="all")
        if len(table.columns):
            values = table.to_numpy(dtype=float)
            past.records.append(Recorded(quantity, tuple(table.columns), edges, values, source))

    weekly = by_day("fuel_prices")
    projected = weekly.reindex(columns=["projected"])["projected"].eq(True)
    reported = by_day("carbon_prices").reindex(columns=[CARBON])
    carbon = weekly.reindex(columns=[CARBON])
    carbon[projected & reported[CARBON].notna()] = np.nan
    fuels = weekly.drop(columns=["projected", CARBON], errors="ignore")
    burnt = {plant.fuel for plant in frame.plants.values()}
    if unburnt := [fuel for fuel in fuels.columns if fuel not in burnt]:
        past.notes.append(f"JADE has prices for {listed(unburnt)}, which no plant has as its fuel.")
    add("fuel_price", fuels, "JADE's weekly prices")
    add("carbon_price", reported.where(carbon.isna()), "reported NZU prices")
    add("carbon_price", carbon, "JADE's weekly prices")
    if when := frame.when(projected.reindex(frame.day_of).to_numpy()):
        past.notes.append(
            f"JADE's fuel prices {when} look like a projection: its last weeks are all alike."
        )
