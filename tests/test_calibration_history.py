"""A Roth-Erev study on a history: its games see a run's world, and water may follow fuel."""

from datetime import date
from pathlib import Path

import history_files as files
import numpy as np
import pandas as pd
import pytest
from emi_files import LAKE
from pytest import approx
from test_calibration import (
    CURVES,
    DAYS,
    FIT,
    GAP_GWH,
    GIVEN,
    PLANTS,
    STUDY,
    TEST,
    market,
    opening_price,
    study,
    true_value,
    write,
)

from marketsim import InputError, calibrate
from marketsim.studies.calibration.study import describe_study, read_plan
from marketsim.system.calendar import PERIOD_MINUTES

FOLLOWS = "[strategies.water-value]\nfuel_power = 0.5\nfuel_reference = 400\n"
GAS_COST = pd.Series(400.0 + 100 * (np.arange(len(DAYS)) % 5), DAYS)  # always above water's


@pytest.fixture(scope="module")
def fuelled(tmp_path_factory):
    """Competitive prices, in which water is worth the curve times the root of gas's cost / 400."""
    path = market(tmp_path_factory.mktemp("fuelled"))
    GAS_COST.rename("Gas").rename_axis("trading_date").to_csv(path / "scenario/cost.csv")
    with (path / "scenario/scenario.toml").open("a") as file:
        file.write('[series]\ncost = "cost.csv"\n')
    write(path, 10 + true_value(GAP_GWH) * (GAS_COST / 400) ** 0.5)
    text = STUDY.replace("100, 200]", "100, 300]") + FOLLOWS + FIT + TEST
    return path, calibrate(study(path, text), out=path / "out", workers=1)


@pytest.mark.slow
def test_a_known_curve_is_recovered_where_water_follows_fuel(fuelled):
    result = fuelled[1]
    for season, curve in CURVES.items():
        assert result.curves["at_cost_refitted"][season] == approx(curve, rel=1e-3)
    assert list(result.prices.at_cost_refitted) == approx(list(result.prices.observed), abs=0.02)


@pytest.mark.slow
def test_the_regression_with_gas_solves_the_normal_equations_of_the_calibration_span(fuelled):
    prices = fuelled[1].prices
    terms = np.c_[np.ones(len(DAYS)), GAP_GWH, GAS_COST]
    fit = (prices.span == "fit").to_numpy()
    line = np.linalg.solve(terms[fit].T @ terms[fit], terms[fit].T @ prices.observed[fit])
    assert list(prices.regression_with_gas) == approx(list(terms @ line))
    assert "Regression on storage and gas" in (fuelled[0] / "out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_scenario_with_the_fitted_settings_follows_fuel_alike(fuelled):
    path, result = fuelled
    day = result.prices.set_index("trading_date").loc["2021-07-20"]
    assert day.fuel_factor == approx(2**0.5)
    assert opening_price(path, result, day) == approx(day.at_cost, abs=0.1)


@pytest.mark.slow
def test_settings_that_cannot_act(tmp_path):
    market(tmp_path)
    text = f"fleet.pole_outage_mw = 450\n{STUDY}{GIVEN}fuel_reference = 50\n{TEST}"
    lines = describe_study(study(tmp_path, text))
    assert "Note: fleet.pole_outage_mw is idle: no line has several poles." in lines
    assert any("water-value.fuel_reference is idle" in line for line in lines)
    (tmp_path / "scenario/plants.csv").write_text(PLANTS.replace("N,gas", "N,diesel"))
    with pytest.raises(InputError, match="fuel_power: span test has no plant that runs on gas or"):
        read_plan(study(tmp_path, f"{STUDY}{GIVEN}fuel_power = 1\n{TEST}"))


@pytest.mark.slow
def test_the_games_have_the_owners_of_their_date(tmp_path):
    market(tmp_path)
    text = 'firms = ["M"]\n' + STUDY.replace("rounds = 100", "rounds = 300") + GIVEN + TEST
    with (tmp_path / "scenario/scenario.toml").open("a") as file:
        file.write("[changes.2021-09-05]\n")
        file.writelines(f'plants.{name}.firm = "M"\n' for name in ("Dam", "Weir", "Falls"))
    prices = calibrate(study(tmp_path, text), workers=1).prices.set_index("trading_date")
    markup = prices.agents - prices.at_cost
    assert list(markup[:"2021-09-04"]) == approx(
        [0] * 14, abs=1e-4
    )  # nobody learns until M owns plant
    assert markup["2021-09-05":].min() > 20


FORTNIGHT = pd.date_range("2021-08-22", periods=14)
ON_HISTORY = f"""periods = [8, 20]
storage.history = [2017-01-01, 2019-12-31]
{GIVEN}[[validation]]
name = "test"
scenario = "scenario"
start = 2021-08-22
end = 2021-09-04
history = "past"
"""


@pytest.fixture
def past(tmp_path):
    """A lake that holds a GWh in each Mm³, and a fortnight's metering and national prices."""
    market(tmp_path)
    for table in (tmp_path / "scenario").glob("*.csv"):
        table.write_text(table.read_text().replace("Lake", "Big"))
    (tmp_path / "scenario/yields.csv").write_text("lake,mw_per_cumec\nBig,3.6\n")
    (tmp_path / "scenario/nodes.csv").write_text("name,load_share\nN,1\n")
    with (tmp_path / "scenario/scenario.toml").open("a") as file:
        file.write("[demand]\nmean_mw = 100\n")
    storage = pd.read_csv(tmp_path / "storage.csv", index_col="date", parse_dates=True)
    levels = storage.storage_gwh.shift(-1, freq="D")  # which are those at the end of a day
    rows = [f"{day.date()},23:59:59,1,{mm3},,320" for day, mm3 in levels.items()]
    files.write(tmp_path / "past/SI_AAA_Storage_LakeBig.csv", LAKE.strip(), *rows)
    stations = {"dam": ("NNN2201", "hydro", 300), "wind": ("NNN2201", "wind", np.arange(48))}
    files.write_generation(tmp_path / "past", stations, list(FORTNIGHT.date))
    files.write(
        tmp_path / "past/prices.csv", "date,price", *(f"{d},{d.day}" for d in FORTNIGHT.date)
    )
    return tmp_path


@pytest.mark.slow
def test_a_span_takes_prices_storage_demand_and_wind_from_its_history(past):
    span = read_plan(study(past, ON_HISTORY)).spans[0]
    assert span.places == ["NZ"]
    assert list(span.observed[:, 0]) == list(FORTNIGHT.day)
    assert list(span.days.gap_gwh) == approx(list(GAP_GWH[FORTNIGHT]))
    half_hour = span.conditions.half_hour(1, 0)
    assert half_hour.demand_mw == approx([300 + 19])
    assert half_hour.must_run_mw == approx([20, 0, 0, 0, 19])


@pytest.mark.slow
def test_half_hourly_prices_beside_daily_ones_become_daily(past):
    rows = [f"{day},{n},N,{n}" for day in FORTNIGHT.date for n in range(1, 49)]
    files.write(past / "past/node_prices.csv", "trading_date,trading_period,node,price", *rows[1:])
    span = read_plan(study(past, ON_HISTORY + 'nodes = { NZ = "NZ", N = "N" }')).spans[0]
    assert span.observed.tolist() == [[day, 24.5] for day in FORTNIGHT.day[1:]]
    span = read_plan(study(past, ON_HISTORY + 'nodes = { N = "N" }')).spans[0]
    assert list(span.observed[:3, 0]) == [8, 20, 8]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lost", "added", "message"),
    [
        ("prices.csv", "", "span test, history: it has no prices for these days"),
        ("202108_Generation_MD.csv", "", "span test, history: it has no demand for 2021-08-22"),
        ("SI_AAA_Storage_LakeBig.csv", "", "storage.file: name one"),
        ("nothing", 'nodes = { N = "N" }', "history: unknown price series 'N'"),
    ],
)
def test_what_a_history_lacks_is_named(past, lost, added, message):
    (past / "past" / lost).unlink(missing_ok=True)
    with pytest.raises(InputError, match=message):
        read_plan(study(past, ON_HISTORY + added))


@pytest.mark.slow
def test_the_shipped_study_sees_the_world_of_a_run(data, tmp_path):
    raw = pd.read_csv(data("emi/generation/202001_Generation_MD.csv.gz"))
    folders = [data("emi"), data("history")]
    shipped = (Path(__file__).parent.parent / "benchmarks/swem/study.toml").read_text("utf-8")
    common = shipped.partition("[behaviour]")[0].replace("[strategies.water-value]\n", GIVEN)
    span = shipped.split("[[validation]]")[1]
    span = span.replace("2017-01-01", "2020-01-01").replace("2017-12-31", "2020-01-14")
    span = read_plan(study(tmp_path, f"{common}[[validation]]{span}")).spans[0]
    scenario = files.load(folders[0], date(2020, 1, 1), 14, **{"history.folders": folders})
    assert span.scenario.system.reserve is None
    # Metered demand already holds the response of load to prices.
    assert scenario.system.fleet.loads.any()
    assert not span.scenario.system.fleet.loads.any()

    k = 4 * 12 + 1  # period 20 on 13 January, when a pole of the link was out
    half_hour = span.conditions.half_hour(k, 0)
    plants = span.scenario.system.plants
    must_run = pd.Series(half_hour.must_run_mw).groupby([plant.fuel for plant in plants]).sum()
    metered = raw[raw.Trading_Date == "2020-01-13"].groupby("Fuel_Code").TP20.sum() / 500
    assert (must_run.wind, must_run.geothermal) == approx((metered.Wind, metered.Geo))
    link = [line.name for line in scenario.system.network.lines].index("TWZ-HAY")
    assert span.conditions.rating[0, link] == 1
    assert half_hour.rating[link] * 1200 == approx(450)

    world = scenario.world()
    period = int(span.period[k])
    real = world.actual(period * PERIOD_MINUTES, PERIOD_MINUTES)
    contract_mw = real.demand_mw[0] - half_hour.demand_mw
    manapouri_mw = 0.88 * real.available_mw[0, scenario.system.fleet.names.index("Manapouri")]
    smelter = scenario.system.network.index["TIW"]
    assert contract_mw[smelter] == approx(min(572, manapouri_mw), abs=0.5)
    assert np.delete(contract_mw, smelter) == approx(0, abs=0.5)
    assert np.delete(half_hour.rating, link) == approx(np.delete(real.rating[0], link))
    for fuel in ("gas", "coal"):
        assert span.fuel_costs[fuel][12] == approx(world.costs.by_fuel(period)[fuel])
    closing_gwh = scenario.real["storage"].groupby("trading_date").stored_gwh.sum()
    assert list(span.days.storage_gwh[1:]) == approx(list(closing_gwh[:-1]))
