"""Calibration recovers what made some synthetic prices, and its statistics match others'."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from folders import folder
from pytest import approx
from scipy import optimize, stats

import marketsim
from marketsim import InputError, calibrate
from marketsim.cli.commands import app
from marketsim.formats.scenario.folder import load_scenario
from marketsim.market.learning import Learning
from marketsim.market.strategies import assign
from marketsim.studies.calibration.accuracy import compare
from marketsim.studies.calibration.fitting import best_value, fit_curve
from marketsim.studies.calibration.study import describe_study, read_plan
from marketsim.studies.game.game import Arena, Game, HalfHour
from marketsim.system.calendar import periods_in

PLANTS = """name,firm,node,fuel,capacity_mw,must_run_mw,cost,lake,capacity_factor
    Dam,A,N,hydro,300,20,10,Lake,
    Weir,B,N,hydro,300,0,10,Lake,
    Falls,C,N,hydro,300,0,10,Lake,
    Gas,D,N,gas,100,0,400,,
    Wind,E,N,wind,50,50,0,,0.4"""
# Each date held 900, 1000 and 1100 GWh in turn, so the benchmark is 1000 - 1.8 x 100.
BENCHMARK_GWH = 820
DAYS = pd.date_range("2021-07-11", "2021-09-18")
GAP_GWH = pd.Series(np.arange(len(DAYS)) * 3 % 14 * 70.0, DAYS)  # so that any sample is spread out
CURVES = {"winter": (150, -0.003, 5), "summer": (90, -0.002, 20)}
STUDY = """
periods = [8, 20]
games = 1
rounds = 100
[storage]
file = "storage.csv"
history = [2017-01-01, 2019-12-31]
[water]
days = 14
values = [0, 100, 200]
"""
SPAN = 'scenario = "scenario"\nprices = "prices.csv"\ndemand = "demand.csv"\n'
FIT = f'[calibration]\nname = "fit"\nstart = 2021-07-11\nend = 2021-08-21\n{SPAN}'
TEST = f'[[validation]]\nname = "test"\nstart = 2021-08-22\nend = 2021-09-18\n{SPAN}'
GIVEN = "[strategies.water-value]\nwinter = [150, -0.003, 5]\nsummer = [90, -0.002, 20]\n"


def true_value(gap_gwh):
    w, y, c = np.array([CURVES["winter" if d.month == 7 else "summer"] for d in gap_gwh.index]).T
    return w * np.exp(y * gap_gwh) + c


def write(path, prices):
    prices.rename("price").rename_axis("date").to_csv(path / "prices.csv")


def study(path, text):
    (path / "study.toml").write_text(text, encoding="utf-8")
    return path / "study.toml"


def market(path):
    """One node where water is always marginal, so a competitive price is $10 plus its value."""
    inflows = "lake,month,mw\n" + "".join(f"Lake,{month},100\n" for month in range(1, 13))
    folder(path, plants=PLANTS, lakes="name,capacity_gwh\nLake,3000", inflows=inflows)
    past = pd.date_range("2017-01-01", "2020-12-31")
    storage = pd.concat([pd.Series(900 + 100 * (past.year - 2017), past), GAP_GWH + BENCHMARK_GWH])
    storage.rename("storage_gwh").rename_axis("date").to_csv(path / "storage.csv")
    rows = "".join(f"{d},{n},N,{300 + n}\n" for d in DAYS.date for n in range(1, periods_in(d) + 1))
    (path / "demand.csv").write_text("trading_date,trading_period,node,mw\n" + rows)
    write(path, 10 + true_value(GAP_GWH))
    return path


@pytest.fixture
def here(tmp_path):
    return market(tmp_path)


@pytest.fixture(scope="module")
def competitive(tmp_path_factory):
    path = market(tmp_path_factory.mktemp("competitive"))
    shares = []
    result = calibrate(
        study(path, STUDY + FIT + TEST), out=path / "out", workers=1, progress=shares.append
    )
    assert shares == sorted(shares) and shares[-1] == approx(1)
    return path, result


@pytest.mark.slow
def test_a_known_curve_is_recovered_from_competitive_prices(competitive):
    _, result = competitive
    for season, curve in CURVES.items():
        assert result.curves["at_cost_refitted"][season] == approx(curve, rel=1e-3)
    assert list(result.prices.gap_gwh) == approx(list(GAP_GWH))
    assert list(result.prices.at_cost_refitted) == approx(list(result.prices.observed), abs=0.02)
    assert list(result.prices.at_cost) == approx(list(10 + result.prices.water_value))


@pytest.mark.slow
def test_the_regression_is_fitted_on_the_calibration_span(competitive):
    prices = competitive[1].prices.set_index("span")
    line = stats.linregress(prices.gap_gwh["fit"], prices.observed["fit"])
    assert list(prices.regression) == approx(list(line.intercept + line.slope * prices.gap_gwh))


@pytest.mark.slow
def test_the_tables_on_disk(competitive):
    out = competitive[0] / "out"
    prices = pd.read_csv(out / "prices.csv").query("span == 'test'")
    agents, observed = (
        prices[name].to_numpy().reshape(4, 7).mean(axis=1) for name in ("agents", "observed")
    )
    row = pd.read_csv(out / "statistics.csv").query("span == 'test' and model == 'agents'").iloc[0]
    assert (row.bias, row.p_value) == approx(
        (np.mean(agents - observed), stats.ttest_rel(agents, observed).pvalue), rel=1e-4
    )
    duration = pd.read_csv(out / "duration.csv").query("span == 'test'")
    assert list(duration.agents) == sorted(prices.agents, reverse=True)
    summary = json.loads((out / "summary.json").read_text("utf-8"), parse_constant=pytest.fail)
    assert summary["games"] == (70 + 14 * 3) * 2
    assert "test, out of sample" in (out / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_validation_prices_do_not_reach_the_fit(competitive, here):
    prices = 10 + true_value(GAP_GWH)
    write(here, prices + 500 * (prices.index >= "2021-08-22"))
    before, after = competitive[1], calibrate(study(here, STUDY + FIT + TEST), workers=1)
    assert (after.curves, after.regression) == (before.curves, before.regression)
    assert list(after.overall.bias - before.overall.bias) == approx([0] * 4 + [-500] * 4)


@pytest.mark.slow
def test_the_fitted_settings_repeat_the_validation(competitive, here):
    path, whole = competitive
    fitted = (path / "out" / "fitted.toml").read_text("utf-8")
    alone = calibrate(study(here, STUDY + TEST + fitted), out=here / "out", workers=1)
    assert list(alone.prices.agents) == approx(list(whole.prices.query("span == 'test'").agents))
    assert list(alone.statistics.model) == ["agents", "at_cost"]


def opening_price(path, result, day):
    """Of a run with the fitted curves, from the day's storage and with the study's benchmark."""
    months = "".join(f"{month},1000,100\n" for month in range(1, 13))
    (path / "scenario/months.csv").write_text("month,storage_mean_gwh,storage_sd_gwh\n" + months)
    settings = {
        "strategies.water-value": tomllib.loads(result.fitted)["strategies"]["water-value"],
        "agents.default": "water-value",
        "hydro.opening_gwh": day.storage_gwh,
        "rules.long_periods": 0,
        "rules.short_periods": 0,
    }
    run = marketsim.run(path / "scenario", start=day.name.date(), settings=settings)
    return run.prices.price.iloc[0]


@pytest.mark.slow
def test_a_scenario_gives_water_the_same_value(competitive, here):
    whole = competitive[1]
    day = whole.prices.set_index("trading_date").loc["2021-07-20"]
    assert opening_price(here, whole, day) == approx(day.at_cost, abs=0.1)


@pytest.mark.slow
def test_the_fitted_settings_can_be_pasted_into_a_scenario(competitive, here):
    toml = here / "scenario/scenario.toml"
    toml.write_text(f'{toml.read_text()}[agents]\ndefault = "roth-erev"\n{competitive[1].fitted}')
    agent = assign(load_scenario(toml), {})[0].agent
    assert agent.base.winter == competitive[1].curves["agents"]["winter"]


@pytest.mark.slow
def test_known_behaviour_and_a_known_curve_are_recovered_from_agents_prices(here):
    value = true_value(GAP_GWH).where(GAP_GWH < 900, 0)  # water is free on the fullest days
    scenario, truth = load_scenario(here / "scenario"), Learning(experimentation=0.89, recency=0.07)
    games = [
        Game(
            HalfHour(
                np.array([320.0]),
                np.array([300.0, 300, 300, 100, 20]),
                np.array([20.0, 0, 0, 0, 20]),
                np.array([10 + v, 10 + v, 10 + v, 400, 0]),
                np.zeros(0),
            ),
            truth,
            seed=100 * k + n,
        )
        for k, v in enumerate(value)
        for n in range(8)
    ]
    prices = Arena(scenario.system, scenario.settings.rules).prices(games, 1)
    write(here, pd.Series(prices.reshape(-1, 8).mean(axis=1), DAYS))
    text = STUDY.replace("[8, 20]", "[20]").replace("games = 1\nrounds = 100", "games = 8")
    storage = pd.read_csv(here / "storage.csv")
    storage.loc[0, "storage_gwh"] = BENCHMARK_GWH + 900  # the 100th percentile of history
    storage.to_csv(here / "storage.csv", index=False)
    search = "storage_percentile = 100\nsearch = { recency = [0.005, 0.07, 0.01] }\n"
    result = calibrate(study(here, f"{text}[behaviour]\n{search}{FIT}{TEST}"), workers=1)
    assert result.learning == truth
    assert result.behaviour.rmse[1] > 2 * result.behaviour.rmse[0]
    error = result.prices.water_value.to_numpy() - value.to_numpy()
    assert np.abs(error).mean() < 15  # each price is the mean of only 8 games
    # The agents' markup is about $35, and offers at cost take it for a part of water's value.
    points = result.water_values.groupby("model").water_value.mean()
    assert points.at_cost_refitted - points.agents > 20


@pytest.mark.slow
def test_half_hourly_prices_are_compared_period_by_period(here):
    rows = [(d, n, "n1", 100 + n) for d in DAYS.date for n in range(1, 49) if (d.day, n) != (1, 8)]
    table = pd.DataFrame(rows, columns=["Trading_date", "Trading_period", "Node", "Price"])
    table.to_csv(here / "prices.csv", index=False)
    text = STUDY + GIVEN + TEST + 'nodes = { N = "N1", NZ = "N1" }\n'
    result = calibrate(study(here, text), out=here / "out", workers=1)
    assert list(result.prices.observed - result.prices.trading_period) == [100] * 110
    assert list(result.statistics.node.unique()) == ["N", "NZ", "mean"]
    assert "test: 1 of 56 half hours lack a price" in result.notes[0]


def test_days_left_over_join_the_last_week(here):
    text = TEST.replace("2021-09-18", "2021-09-13") + "skip = [[2021-08-23, 2021-08-24]]\n"
    days = read_plan(study(here, STUDY + GIVEN + text)).spans[0].days
    assert list(days.groupby("week").size()) == [5, 7, 9]


FLEET = """
[fleet]
stations = "stations.csv"
reserve_share = 0.1
contracts = [{ plant = "Dam", node = "N", mw = 15 }]
thermal = { Gas = { gj_per_mwh = 8, other_cost = 5 } }
"""
METERED = 'generation = "metered*.csv"\nfuel_price_per_gj = { gas = 10 }\n'


def meter(path, stations="river,Dam\nriver,Weir\nfalls,Falls\nnorth,Wind\nsouth,Wind\ncell,"):
    (path / "stations.csv").write_text(f"station,plant\n{stations}\n")
    mw = {
        "River": lambda n: 400 - n,
        "north": lambda n: n,
        "south": lambda n: 2,
        "cell": lambda n: 1,
    }
    rows = [
        f"{name},x,{day}," + ",".join(str(500 * at(n)) for n in range(1, 49))
        for day in DAYS.date
        for name, at in mw.items()
    ]
    header = "Gen_Code,Fuel_Code,Trading_Date," + ",".join(f"TP{n}" for n in range(1, 49))
    (path / "metered1.csv").write_text("\n".join([header, *rows]))


@pytest.mark.slow
def test_a_half_hour_by_hand(here):
    meter(here)
    outage = "plant,start,end,mw\nGas,2021-08-22 09:30,2021-08-22 10:00,50"
    (here / "scenario/outages.csv").write_text(outage)
    path = study(here, STUDY + FLEET + GIVEN + TEST + METERED)
    early, late = (read_plan(path).spans[0].conditions.half_hour(k, -30) for k in (0, 1))
    river_mw = 399 / 2 * 0.9
    assert (early.demand_mw, late.demand_mw) == ([308 - 15], [320 - 15])
    assert early.available_mw == approx([river_mw - 15, river_mw, 0, 90, 8 + 2])
    assert late.available_mw == approx([river_mw - 15, river_mw, 0, 45, 20 + 2])
    assert late.must_run_mw == approx([20 - 15, 0, 0, 0, 22])
    assert late.cost == approx([-20, -20, -20, 85, 0])
    said = "\n".join(describe_study(path))
    assert "No plant stands for cell, which made 1.7 GWh" in said and "no output: Falls." in said
    meter(here, "river,Dam")
    with pytest.raises(InputError, match=r"stations.csv: add the metered station 'cell'"):
        read_plan(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("games =", "game =", "study.toml, game: unknown key 'game'; did you mean 'games'"),
        ("games = 1", "games = ", r"study.toml: Invalid value \(at line 3"),
        ("2019-12-31", "2021-07-11", "storage.history: it must end before span fit starts"),
        ("2017-01-01", "2016-01-01", "storage.history: storage.csv covers only 2017-01-01"),
        ("2017-01-01", "2019-01-01", "storage.csv: storage.history needs two years"),
        ("start = 2021-08-22", "start = 2021-08-21", "span test overlaps the calibration span"),
        ("end = 2021-09-18", "end = 2021-08-30", "validation.0.end: a span lasts at least 14"),
        ('"test"', '"fit"', "each span needs a name of its own"),
        ("end = 2021-08-21", "end = 2021-08-01", "strategies.water-value.summer: give this curve"),
        ("2021-08-22\nend = 2021-09-18", "2022-01-01\nend = 2022-02-01", "no prices for the days"),
        ('"prices.csv"', '"p*.txt"', "span fit, prices: there is no file"),
        ('"prices.csv"', '"$MARKETSIM_DATA/p.csv"', "span fit, prices: set MARKETSIM_DATA"),
        ('demand = "demand.csv"', "", "span fit, demand: name files"),
        ('prices = "prices.csv"', "", "calibration.prices: name files of prices, or give history"),
        ('"fit"', '"fit"\nhistory = "."', "calibration.demand: with history, put these files in"),
        ('file = "storage.csv"', "", "storage.file: name one, or give a span history folders"),
        ('"fit"', '"fit"\nnodes = { OTA = "NZ" }', "span fit, nodes: unknown node 'OTA'"),
        ('"fit"', '"fit"\nskip = [[2020-01-01, 2020-01-02]]', "calibration.skip: .* not a part"),
        ('"fit"', '"fit"\nfuel_price_per_gj = { gas = 1 }', "no plant in fleet.thermal burns"),
        ("games = 1", "fleet.thermal.Gas.gj_per_mwh = 8", "fuel_price_per_gj: Gas needs gas"),
        ("games = 1", 'firms = ["Z"]', "firms: unknown firm 'Z'"),
        ("games = 1", "behaviour.search.recenzy = [1]", "did you mean 'recency'"),
        ("games = 1", "behaviour.search.recency = [2]", "behaviour.search.recency: it should be"),
        ("[0, 100, 200]", "[0, 0]", "water.values: each must be higher"),
    ],
)
def test_bad_studies(here, monkeypatch, old, new, message):
    monkeypatch.delenv("MARKETSIM_DATA", raising=False)
    with pytest.raises(InputError, match=message):
        calibrate(study(here, (STUDY + FIT + TEST).replace(old, new)), out=here / "out")
    assert not (here / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "message"),
    [("storage", "there is no storage for 2021-09-18"), ("demand", "but not 2021-09-18")],
)
def test_data_must_cover_every_day_that_has_a_price(here, name, message):
    table = pd.read_csv(here / f"{name}.csv")
    table[table.iloc[:, 0] != "2021-09-18"].to_csv(here / f"{name}.csv", index=False)
    with pytest.raises(InputError, match=message):
        read_plan(study(here, STUDY + FIT + TEST))


def test_statistics_by_hand():
    found = compare(np.array([12.0, 20, 34]), np.array([10.0, 20, 30]))  # errors of 2, 0 and 4
    expected = {"bias": 2, "sd": 2, "rmse": (20 / 3) ** 0.5, "t": 3**0.5, "autocorrelation": -0.5}
    assert {key: found[key] for key in expected} == approx(expected)
    assert np.isnan(compare(np.ones(3), np.zeros(3))["p_value"])


@pytest.mark.parametrize(
    ("bias", "sd", "p"), [(7.224969, 15.80098, 0.0018), (3.476456, 18.3936, 0.1798)]
)
def test_the_papers_p_values_follow_from_its_table(bias, sd, p):
    error = bias + sd * stats.zscore(np.arange(52.0), ddof=1)
    assert compare(error, np.zeros(52))["p_value"] == approx(p, rel=0.01)


def test_the_curve_is_the_least_squares_one():
    rng = np.random.default_rng(0)
    gap_gwh = rng.uniform(-200, 1800, 40)
    value = 185 * np.exp(-0.0018 * gap_gwh) - 28 + rng.normal(0, 15, 40)
    best, _ = optimize.curve_fit(
        lambda d, w, y, c: w * np.exp(y * d) + c, gap_gwh, value, (185, -0.0018, -28)
    )
    assert fit_curve(gap_gwh, value) == approx(best, rel=1e-3)
    w, _, c = fit_curve(gap_gwh, gap_gwh / 10)
    assert (w, c) == approx((0, gap_gwh.mean() / 10), abs=0.01)


def test_with_fuel_it_is_least_squares_in_dollars():
    rng = np.random.default_rng(0)
    gap_gwh = rng.uniform(-200, 1800, 40)
    factor = rng.uniform(0.5, 2, 40)
    value = factor * (185 * np.exp(-0.0018 * gap_gwh) - 28) + rng.normal(0, 15, 40)
    best, _ = optimize.curve_fit(
        lambda d, w, y, c: factor * (w * np.exp(y * d) + c), gap_gwh, value, (185, -0.0018, -28)
    )
    assert fit_curve(gap_gwh, value, factor) == approx(best, rel=1e-3)


def test_the_best_water_value_lies_between_those_tried():
    values = np.array([-50.0, 0, 100])
    assert best_value(values, np.array([[-9.0, -9], [-3, -5], [7, 5]])) == approx((40, 1))
    assert best_value(values, np.array([[2.0], [2], [9]])) == (0, 2)


@pytest.mark.slow
def test_the_command(here, capsys):
    file = str(study(here, STUDY + GIVEN + TEST))
    app(["check", file], standalone_mode=False)
    assert "study" in capsys.readouterr().out.splitlines()[0].removeprefix(file)
    app(["calibrate", file, "--out", str(here / "out"), "--workers", "2"], standalone_mode=False)
    bias = json.loads((here / "out/summary.json").read_text("utf-8"))["statistics"][0]["bias"]
    lines = capsys.readouterr().out.splitlines()
    assert "test, out of sample" in lines[1]
    assert lines[2].split()[:3] == ["Learning", "agents", f"{bias:+.1f}"]
