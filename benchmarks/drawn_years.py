"""Sets the statistics of nz19's drawn years beside those of real ones. No market is run.

python benchmarks/drawn_years.py HISTORY...
"""

import argparse
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from marketsim.formats.history import water_inflows
from marketsim.formats.history.water import read_water, water_kind
from marketsim.formats.history.water_files import head_of
from marketsim.formats.history.water_gauges import read_gauges, read_yields
from marketsim.formats.scenario.catchments import read_catchments
from marketsim.formats.scenario.folder import load_scenario
from marketsim.market.scenario import Scenario
from marketsim.system.calendar import PERIOD_MINUTES, ZONE
from marketsim.world.runoff import Runoff
from marketsim.world.series import period_means, steps
from marketsim.world.streams import BLOCK

YEARS = (2017, 2020, 2024)
REGISTERED = (2017, 2020)  # the years that have a register of outages
THERMAL = ("coal", "gas", "diesel")
GWH_A_MW_DAY = 0.024


def real_inflows(folders: Sequence[Path]) -> pd.DataFrame:
    """Usable MW by day and lake, as a run with history has them."""
    scenario = load_scenario("nz19")
    about = scenario.system, read_catchments(scenario.folder, scenario.system)
    files = [path for folder in folders for path in Path(folder).rglob("*.csv*")]
    files = [path for path in files if water_kind(path, head_of(path))]
    tables = read_water(files, date(1932, 1, 1), date(2016, 12, 31), [])
    inflows = water_inflows.daily_inflows(tables, read_gauges(scenario.folder, about[1]), *about)
    usable = water_inflows.usable(inflows, read_yields(scenario.folder, *about), *about)
    return water_inflows.lake_mw(usable, *about)["1932":"2016"]


def drawn_inflows(seed: int, years: int) -> pd.DataFrame:
    """The same, drawn."""
    scenario = load_scenario("nz19")
    days = pd.date_range("1932-01-01", f"{1931 + years}-12-31")
    factors = {}
    for lake in scenario.system.lakes:
        runoff = Runoff(lake, seed)
        blocks = [runoff.block(number) for number in range(len(days) // BLOCK + 1)]
        factors[lake.name] = np.concatenate(blocks)[: len(days)]
    return pd.DataFrame(factors, days) * scenario.seasons.inflow_mw[days.month - 1]


def inflow_statistics(mw: pd.DataFrame) -> dict[str, float]:
    national = mw.sum(axis=1)
    yearly_gwh = national.groupby(national.index.year).sum() * GWH_A_MW_DAY
    shares = mw / mw.groupby(mw.index.month).transform("mean")
    share = national / national.groupby(national.index.month).transform("mean")
    weekly = share.resample("7D").mean()
    seasonal = shares.resample("91D").mean().corr()["Waitaki"]
    found = {
        "Inflow: mean, GWh a year": yearly_gwh.mean(),
        "Inflow: s.d. of years, GWh": yearly_gwh.std(),
        "Inflow: one day in 1,000, times the mean": share.quantile(0.999),
        "Inflow: skew of days": share.skew(),
        "Inflow: autocorrelation of days": share.autocorr(),
    }
    for weeks in (1, 4, 13):
        found[f"Inflow: autocorrelation of weeks {weeks} apart"] = weekly.autocorr(weeks)
    for days in (91, 182):
        driest = share.rolling(days).mean().groupby(share.index.year).min()
        found[f"Inflow: driest {days} days in one year of 20, share"] = driest.quantile(0.05)
    for lake in ("Clutha", "Manapouri", "Waikato"):
        found[f"Inflow: correlation of quarters, Waitaki and {lake}"] = seasonal[lake]
    return found


def scenario_of(year: int, folders: Sequence[Path] = ()) -> Scenario:
    start = date(year, 1, 1)
    days = (date(year + 1, 1, 1) - start).days
    history = [str(Path(folder).absolute()) for folder in folders]
    return load_scenario("nz19", {"run.start": start, "run.days": days, "history.folders": history})


def half_hours(scenario: Scenario, seed: int = 0) -> pd.DataFrame:
    """National demand and planned outages in MW, and wind as a share of the capacity that stands.

    Where history gives some wind farms, the others are left out.
    """
    world = scenario.with_run(seed=seed).world()
    fleet = scenario.system.fleet
    start, end = scenario.span
    starts = np.arange(start, end, PERIOD_MINUTES)
    minutes = steps(start // PERIOD_MINUTES, len(starts))
    fuels = np.array([plant.fuel for plant in fleet.plants])
    built_mw = world.potential.built(starts) * fleet.capacity_mw
    farms = fuels == "wind"
    metered = farms & (world.potential.recorded(starts) > 0).any(axis=0)
    if metered.any():
        farms = metered
    wind_mw = period_means(world.potential.at(minutes)) @ (fleet.capacity_mw * farms)
    in_service = world.in_service.actual(start, PERIOD_MINUTES, len(starts))[:, : len(fleet)]
    out_mw = built_mw * (1 - in_service)
    columns = {
        "demand": period_means(world.demand.at(minutes)).sum(axis=1),
        "wind": wind_mw / (built_mw @ farms),
        "hydro_out": out_mw @ (fuels == "hydro"),
        "thermal_out": out_mw @ np.isin(fuels, THERMAL),
    }
    return pd.DataFrame(columns, pd.to_datetime(starts, unit="m", utc=True).tz_convert(ZONE))


def wind_statistics(year: pd.DataFrame) -> dict[str, float]:
    wind = year["wind"]
    month = wind.index.month
    hour = wind.index.hour
    found = {
        "Wind: mean, % of capacity": 100 * wind.mean(),
        "Wind: mean in April-July": 100 * wind[(month >= 4) & (month <= 7)].mean(),
        "Wind: mean from 2 to 8 pm": 100 * wind[(hour >= 14) & (hour < 20)].mean(),
        "Wind: s.d.": 100 * wind.std(),
        "Wind: mean half-hourly change": 100 * wind.diff().abs().mean(),
        "Wind: calmest week": 100 * wind.rolling(7 * 48).mean().min(),
        "Wind: calmest 30 days": 100 * wind.rolling(30 * 48).mean().min(),
        "Wind: % of periods under 10%": 100 * (wind < 0.1).mean(),
        "Wind: % of periods over 80%": 100 * (wind > 0.8).mean(),
    }
    for hours in (0.5, 6, 24, 168):
        found[f"Wind: autocorrelation at {hours} h"] = wind.autocorr(int(2 * hours))
    return found


def demand_statistics(year: pd.DataFrame) -> dict[str, float]:
    mw = year["demand"]
    daily = mw.resample("D").mean()
    change = mw.diff().abs()
    return {
        "Demand: mean, MW": mw.mean(),
        "Demand: peak": mw.max(),
        "Demand: 99th percentile": mw.quantile(0.99),
        "Demand: highest 3 days": daily.rolling(3).mean().max(),
        "Demand: mean half-hourly change": change.mean(),
        "Demand: 99th percentile of changes": change.quantile(0.99),
        "Demand: 25-31 December": daily.iloc[-7:].mean(),
    }


def outage_statistics(year: pd.DataFrame) -> dict[str, float]:
    """They include drawn breakdowns, as a run's do."""
    winter = year[year.index.month.isin([6, 7, 8])]
    return {
        "Out of service: hydro, MW": year["hydro_out"].mean(),
        "Out of service: hydro in June-August": winter["hydro_out"].mean(),
        "Out of service: thermal": year["thermal_out"].mean(),
        "Out of service: thermal in June-August": winter["thermal_out"].mean(),
    }


def yearly_statistics(folders: Sequence[Path], seeds: int) -> pd.Series:
    """The mean over the years and seeds. With no `folders` the years are drawn."""
    rows = []
    for year in YEARS:
        scenario = scenario_of(year, folders)
        for seed in range(seeds):
            table = half_hours(scenario, seed)
            outages = outage_statistics(table) if year in REGISTERED else {}
            rows.append(wind_statistics(table) | demand_statistics(table) | outages)
    return pd.DataFrame(rows).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", nargs="+", type=Path)
    folders = parser.parse_args().history
    real = inflow_statistics(real_inflows(folders)) | yearly_statistics(folders, 1).to_dict()
    drawn = inflow_statistics(drawn_inflows(0, 1000)) | yearly_statistics([], 5).to_dict()
    print(pd.DataFrame({"Real": real, "Drawn": drawn}).round(2).to_string())


if __name__ == "__main__":
    main()
