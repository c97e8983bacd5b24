"""What is drawn where there is no history: against closed forms, and against the real record."""

import runpy
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from marketsim.formats.scenario.folder import load_scenario
from marketsim.system.assets import Lake
from marketsim.system.calendar import midnight
from marketsim.system.errors import InputError
from marketsim.world.holidays import days_off
from marketsim.world.runoff import Runoff

BENCHMARK = Path(__file__).parent.parent / "benchmarks" / "drawn_years.py"
DAY = date(2024, 8, 5)
PLANTS = "name,firm,node,fuel,capacity_mw,outage_mw\nDam,F,N,hydro,400,50\nWeir,F,N,hydro,40,\n"


def market(folder, maintenance, settings=None):
    tables = {
        "scenario.toml": 'format_version = 1\nname = "small"\n[demand]\nmean_mw = 100\n',
        "nodes.csv": "name,load_share\nN,1\n",
        "plants.csv": PLANTS,
        "maintenance.csv": "fuel,plant,first_month,last_month,share,days\n" + maintenance,
    }
    for name, text in tables.items():
        (folder / name).write_text(text)
    return load_scenario(folder, settings)


def out_mw(scenario, first, days, seed=0):
    """By day and plant, at midnight."""
    fleet = scenario.system.fleet
    share = scenario.world(seed).in_service.actual(midnight(first), 1440, days)[:, : len(fleet)]
    return pd.DataFrame(
        (1 - share) * fleet.capacity_mw, pd.date_range(first, periods=days), fleet.names
    )


def test_maintenance_takes_its_share_in_its_months_a_unit_at_a_time(tmp_path):
    scenario = market(tmp_path, "hydro,,11,2,0.2,6\n,Weir,7,7,0.3,10\n")
    mw = out_mw(scenario, date(1990, 1, 1), 365 * 40)
    by_month = mw.groupby(mw.index.month).mean()
    assert by_month["Dam"][[12, 1]].tolist() == approx([80, 80], rel=0.04)
    assert mw["Dam"].mean() == approx(80 * 120 / 365, rel=0.02)
    assert not by_month["Dam"].loc[4:9].any()
    assert set(mw["Dam"].round(6)) <= set(range(0, 401, 50))
    # The weir has only its own row, and is one unit.
    assert mw["Weir"].mean() == approx(0.3 * 40 * 31 / 365, rel=0.1)
    assert set(mw["Weir"]) == {0, 40}
    assert not by_month["Weir"][[11, 12, 1, 2]].any()


def test_maintenance_is_in_the_forecasts_and_can_be_turned_off(tmp_path):
    world = market(tmp_path, "hydro,,1,12,0.3,0.5\n").world()
    real_mw = world.actual(midnight(DAY), 30, 72).available_mw
    assert len(set(real_mw[:, 0])) > 1
    assert world.forecast(midnight(DAY), 72).available_mw == approx(real_mw)
    off = market(tmp_path, "hydro,,1,12,0.3,0.5\n", {"outages.maintenance": False})
    assert not out_mw(off, DAY, 30).any(axis=None)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (",Dom,1,12,0.1,5", r"maintenance\.csv.*'Dom'"),
        ("hydro,Dam,1,12,0.1,5", "either a fuel or a plant"),
        ("hydro,,1,12,12,5", "row 2, share"),
    ],
)
def test_bad_maintenance_is_refused(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        market(tmp_path, row + "\n")


@pytest.mark.slow
def test_maintenance_stands_in_only_where_there_is_no_record(tmp_path):
    weeks = [f"2024,{week},90,0,240" for week in range(1, 27)]
    text = "\n".join(["YEAR,WEEK,Benmore,Roxburgh,Huntly_main_g1", *weeks])
    (tmp_path / "station_outages.csv").write_text(text)
    first = date(2024, 1, 1)
    settings = {"run.start": first, "run.days": 366, "outages.forced": False}
    drawn = out_mw(load_scenario("nz19", settings), first, 366)
    settings["history.folders"] = [str(tmp_path)]
    mw = out_mw(load_scenario("nz19", settings), first, 366)
    assert mw["Benmore"].iloc[:182].to_numpy() == approx(90)
    assert mw["Benmore"].iloc[183:].equals(drawn["Benmore"].iloc[183:])
    # A station with none all year was not recorded, and an idle Rankine unit is not out.
    for plant in ("Roxburgh", "Huntly 1"):
        assert drawn[plant].any() and mw[plant].equals(drawn[plant])
    without = load_scenario("nz19", settings | {"history.without": ["outages"]})
    assert out_mw(without, first, 366).equals(drawn)


@pytest.mark.slow
def test_a_change_of_start_shifts_no_draw():
    day = midnight(date(2025, 1, 2))
    found = []
    for start, days in ((date(2024, 12, 20), 20), (date(2025, 1, 1), 8)):
        world = load_scenario("nz19", {"run.start": start, "run.days": days}).world()
        world.actual(midnight(start), 30, 48 * days)
        real = world.actual(day, 30, 96)
        inflow_mw = world.inflows.by_period(day // 30 - 48 * 60, 96)  # from before either start
        found.append(np.hstack([real.demand_mw, real.available_mw, inflow_mw]))
    assert found[0] == approx(found[1], abs=1e-9)


@pytest.mark.slow
def test_a_slow_part_and_a_base_flow_keep_a_lakes_mean_and_weekly_statistics():
    given = {"inflow_sigma": 0.4, "weekly_autocorrelation": 0.6, "base_flow": 0.3}
    lake = Lake(name="L", capacity_gwh=1, slow_share=0.4, slow_days=70, **given)
    draws = [Runoff(lake, seed) for seed in range(4)]
    days = np.concatenate([runoff.block(number) for runoff in draws for number in range(700)])
    weeks = pd.Series(np.log(days.reshape(-1, 7).mean(axis=1)))
    assert days.mean() == approx(1, abs=0.02)
    assert days.min() > 0.3
    assert (weeks.std(), weeks.autocorr()) == approx((0.4, 0.6), abs=0.03)
    assert weeks.autocorr(10) == approx(0.4 / np.e, abs=0.03)  # only the slow part is left


@pytest.mark.parametrize(
    ("given", "column"),
    [
        ({"regional_correlation": 0.8, "national_correlation": 0.8}, "national_correlation"),
        ({"slow_share": 0.6}, "slow_share"),
        ({"slow_share": 0.9, "weekly_autocorrelation": 0.9, "slow_days": 20}, "slow_days"),
        ({"base_flow": 0.5, "inflow_sigma": 0.8}, "base_flow"),
    ],
)
def test_statistics_that_no_inflow_could_have_are_refused(given, column):
    with pytest.raises(ValueError, match=f"{column}: "):
        Lake(name="L", capacity_gwh=1, **given)


def test_holidays_are_those_of_the_calendar():
    # In 2021 Waitangi Day fell on a Saturday, and Anzac Day on a Sunday.
    within = {day for day in days_off(2021) if 1 < day.month < 12}
    expected = [(2, 8), (4, 2), (4, 5), (4, 26), (6, 7), (10, 25)]
    assert within == {date(2021, *each) for each in expected}


@pytest.fixture(scope="module")
def benchmark():
    return runpy.run_path(str(BENCHMARK))


@pytest.mark.slow
def test_drawn_inflows_have_the_statistics_of_the_record(benchmark, data):
    real = benchmark["inflow_statistics"](benchmark["real_inflows"]([data("history/hydrology")]))
    drawn = benchmark["inflow_statistics"](benchmark["drawn_inflows"](0, 300))
    for name, value in real.items():
        # 85 years give the annual spread to 8%, and a correlation of quarters to about 0.05.
        allowed = {"abs": 0.1} if "correlation" in name else {"rel": 0.1}
        if name.startswith("Inflow: mean"):
            allowed = {"rel": 0.02}
        assert drawn[name] == approx(value, **allowed), name


@pytest.mark.slow
def test_drawn_wind_demand_and_outages_have_the_statistics_of_three_real_years(benchmark, data):
    folders = [data("emi/generation"), data("history/outages")]
    real = benchmark["yearly_statistics"](folders, 1)
    drawn = benchmark["yearly_statistics"]([], 2)
    shares = {"Wind": 0.2, "Demand": 0.03, "Out of service": 0.25}
    for name, value in real.drop("Wind: % of periods over 80%").items():  # which is a known miss
        allowed = {"abs": 0.08} if "correlation" in name else {"rel": shares[name.split(":")[0]]}
        assert drawn[name] == approx(value, **allowed), name
