"""Load that steps back: its two strategies alone, its accounts, and its place beside metering."""

from datetime import date, timedelta

import history_files as files
import numpy as np
import pytest
from folders import DAY, SHORT, folder

import marketsim
from marketsim.agents.dry_year import DryYear
from marketsim.formats.scenario.folder import load_scenario
from marketsim.market.agent import Lakes, bare_view
from marketsim.market.rules import Rules
from marketsim.system.assets import Plant, System
from marketsim.system.calendar import midnight, period_of
from marketsim.system.errors import InputError
from marketsim.system.network import Network, Node

PLANTS = """name,firm,node,fuel,capacity_mw,cost
Base,A,N,coal,100,10
Peak,B,N,diesel,100,900
Mill,Consumers,N,responsive load,30,500
Works,Consumers,N,responsive load,40,700
"""
QUICK = SHORT | {"engine": "highs", "rules.dispatch_every": "30min"}
NO_SCHEDULES = QUICK | {"rules.long_periods": 0, "rules.short_periods": 0}


def run(tmp_path, demand=150, plants=PLANTS, settings=None, toml="", **tables):
    path = folder(tmp_path, toml, demand, plants=plants, **tables)
    return marketsim.run(path, settings=NO_SCHEDULES | (settings or {}))


def forgone_mw(results):
    return results.table("demand_response").groupby("plant").mw.mean().to_dict()


def test_blocks_drop_out_in_order_and_are_neither_generation_nor_load(tmp_path):
    """Of 150 MW, Base serves 100. Mill forgoes 30, and Works 20, so its $700 is the price."""
    results = run(tmp_path)
    summary = results.summary
    assert forgone_mw(results) == pytest.approx({"Mill": 30, "Works": 20})
    expected = {
        "demand_response_mwh": 50 * 24,
        "demand_response_cost": (30 * 500 + 20 * 700) * 24,
        "load_mwh": 100 * 24,
        "load_payment": 700 * 100 * 24,
        "generator_revenue": 700 * 100 * 24,
        "production_cost": 10 * 100 * 24,
        "profit": 690 * 100 * 24,
        "unserved_mwh": 0,
    }
    assert {key: summary[key] for key in expected} == pytest.approx(expected)
    assert summary["generation_mwh"] == pytest.approx({"coal": 2400, "diesel": 0})
    assert list(results.firms.firm) == results.system.firms == ["A", "B"]
    assert list(results.explain("N", DAY, 10).name) == ["Works"]
    assert summary["notes"] == []


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"demand.scale": 0.6}, [0, 0]),
        ({"rules.offers_at_cost": True}, [30, 20]),
        ({"agents.firms.Consumers": "supply-function"}, [30, 20]),
        ({"rules.price_cap": 600}, [30, 0]),  # Works never pays what its load is worth
        ({"rules.pricing": "ex-post"}, [30, 20]),
    ],
)
@pytest.mark.slow
def test_a_block_steps_back_only_if_the_price_reaches_its_worth(tmp_path, settings, expected):
    assert list(forgone_mw(run(tmp_path, settings=settings)).values()) == pytest.approx(expected)


@pytest.mark.slow
def test_no_more_is_forgone_than_the_load_at_the_node(tmp_path):
    results = run(
        tmp_path,
        plants=PLANTS.replace("Consumers,N", "Consumers,M"),
        nodes="name,flat_mw\nN,150\nM,35",
        lines="name,from_node,to_node,capacity_mw\nNM,N,M,500",
    )
    assert forgone_mw(results) == pytest.approx({"Mill": 15, "Works": 20})
    assert results.table("prices", node="M").load_mw.to_numpy() == pytest.approx(0)


@pytest.mark.slow
def test_contracts_reserve_and_the_day_ahead_market_see_only_what_is_served(tmp_path):
    """Mill forgoes 90 MW, over the 60 that bear no reserve charge. Base serves the other 80."""
    toml = """
    [contracts]
    retail = { seller = "A", load_share = 1, price = 100 }
    [reserve]
    minimum_risk_mw = 10
    """
    results = run(
        tmp_path,
        demand=170,
        plants="name,firm,node,fuel,capacity_mw,cost\nBase,A,N,coal,80,10\n"
        "Mill,A,N,responsive load,120,500",
        settings={"rules.reserve": True, "rules.day_ahead": True},
        toml=toml,
        reserves="node,product,mw,price\nN,fast,50,1\nN,sustained,50,1",
    )
    summary = results.summary
    assert summary["load_payment"] == pytest.approx(500 * 80 * 24)
    assert results.plants.contracts.tolist() == pytest.approx([(100 - 500) * 80 * 24])
    assert not results.table("demand_response").revenue.any()


@pytest.mark.slow
def test_an_experiment_counts_the_worth_of_the_load_forgone(tmp_path):
    """Under a cap of $600 Works stays on, so Peak makes 20 MW at $900 in place of its $700."""
    folder(tmp_path, plants=PLANTS)
    lines = [f'"{key}" = {value!r}' for key, value in NO_SCHEDULES.items()]
    lines = ['scenario = "scenario"', "seeds = 1", "[settings]", *lines, "[variants.capped]"]
    study = files.write(tmp_path / "experiment.toml", *lines, '"rules.price_cap" = 600')
    runs = marketsim.compare(study, workers=1, out=tmp_path / "out").runs
    runs = runs.pivot_table("value", "metric", "variant")
    assert runs.loc["demand_response_mwh"].tolist() == pytest.approx([50 * 24, 30 * 24])
    assert runs.loc["efficiency_loss"].tolist() == pytest.approx([0, 200 * 20 * 24], abs=1e-3)
    assert runs.base.hhi == pytest.approx(10_000)


def test_commands_with_no_clock_leave_it_out_and_water_is_valued_without_it(tmp_path):
    lakes = {"lakes": "name,capacity_gwh\nLake,10"}
    lakes["inflows"] = "lake,month,mw\n" + "\n".join(f"Lake,{m},1" for m in range(1, 13))
    plants = (
        PLANTS.replace("cost\n", "cost,lake\n").replace("0\n", "0,\n") + "Dam,A,N,hydro,9,0,Lake"
    )
    path = folder(tmp_path, plants=plants, **lakes)
    study = load_scenario(path, clock=False)
    assert study.system.fleet.names == ["Base", "Peak", "Dam"]
    assert files.said(study, "Demand response is left out")
    assert load_scenario(path).terminal_values == study.terminal_values


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"structure.plants.Mill.must_run_mw": 5}, "must_run_mw: responsive load has none"),
        ({"structure.plants.Mill.heat_rate": 5}, "has no heat_rate"),
        ({"rules.reserve": True}, "reserves.csv: Mill is load"),
    ],
)
def test_load_is_refused_as_a_generator(tmp_path, settings, message):
    path = folder(tmp_path, plants=PLANTS, reserves="plant,product,mw,price\nMill,fast,5,1")
    with pytest.raises(InputError, match=message):
        load_scenario(path, settings)


# The dry-year strategy, shown made-up days with no market.

SMELTER = Plant(name="S", firm="C", node="N", fuel="dry-year load", capacity_mw=200, cost=500)
TERMS = {"notice_days": 2, "ramp_days": 4, "least_days": 3, "most_days": 10, "return_days": 8}
SMALL = TERMS | {"mw": 40, "shortfall_gwh": 500, "price": 200, "rest_days": 5}
LARGE = SMALL | {"mw": 160, "shortfall_gwh": 1000}
DRY = (600, 300)
VERY_DRY = (1200, 300)
WET = (0, 300)


def daily_cut_mw(agent, days, start=date(2024, 5, 1), available_mw=200):
    """Its offer for each midnight. `days` are pairs of shortfall in GWh and price."""
    fleet = System(Network((Node(name="N"),), ()), (SMELTER,)).fleet
    first = period_of(start, 1)
    known = {"plants": fleet, "rules": Rules(), "start": first}
    known["available_mw"] = np.full((2, 1), available_mw)
    offered = {}
    for period in range(first, first + 48 * len(days)):
        shortfall_gwh, price = days[(period - first) // 48]
        lakes = Lakes(np.array([1000.0 * (3000 - shortfall_gwh)]), None, None, 3000, 0)
        earned = (period - 1, np.full((5, 1), price))
        periods = period + np.array([1, 2])
        view = bare_view(minute=30 * period, periods=periods, lakes=lakes, _earned=earned, **known)
        if offers := agent.offer(view):
            assert not np.any(offers.price)
            offered |= dict(zip(offers.periods, np.ravel(offers.mw), strict=True))
    midnights = first + 48 * np.arange(len(days))
    return [round((offered.get(p - 1, 0) + offered.get(p, 0)) / 2) for p in midnights]


def test_a_call_takes_notice_ramps_holds_returns_and_rests():
    """Called on day 1, it starts on 3, is full from 7 to 17, back on 25, and called again on 30."""
    cut_mw = daily_cut_mw(DryYear(options=[SMALL]), [DRY] * 35)
    returning = [35, 30, 25, 20, 15, 10, 5]
    assert cut_mw == [0] * 4 + [10, 20, 30] + [40] * 11 + returning + [0] * 8 + [10, 20]


def test_rain_ends_a_call_after_notice_but_not_before_its_least_time():
    soon = daily_cut_mw(DryYear(options=[SMALL]), [DRY] * 2 + [WET] * 11)
    assert soon[7:] == [40, 40, 40, 40, 35, 30]
    later = daily_cut_mw(DryYear(options=[SMALL]), [DRY] * 10 + [WET] * 4)
    assert later[10:] == [40, 40, 40, 35]


def test_a_larger_option_takes_over_from_where_a_smaller_has_reached():
    cut_mw = daily_cut_mw(DryYear(options=[SMALL, LARGE]), [DRY] * 8 + [VERY_DRY] * 8)
    assert cut_mw[9:] == [40, 40, 70, 100, 130, 160, 160]


@pytest.mark.parametrize(
    ("option", "day"),
    [
        (SMALL, WET),
        (SMALL, (600, 199)),
        (SMALL | {"price": None}, (600, 499)),
        (SMALL | {"most_calls": 0}, DRY),
        (SMALL | {"first_day": date(2024, 6, 1)}, DRY),
        (SMALL | {"last_day": date(2024, 4, 30)}, DRY),
    ],
)
def test_no_call_is_made_unless_both_signs_and_the_terms_allow(option, day):
    assert not any(daily_cut_mw(DryYear(options=[option]), [day] * 6))


def test_neither_a_day_of_spikes_nor_metered_load_brings_a_call():
    days = [(600, 100)] * 3 + [(600, 5000)] + [(600, 100)] * 5
    assert not any(daily_cut_mw(DryYear(options=[SMALL]), days))
    assert not any(daily_cut_mw(DryYear(options=[SMALL]), [DRY] * 6, available_mw=0))


@pytest.mark.parametrize(("scale", "called"), [(0.6, 3), (1, 5), (1.4, 7)])
def test_the_scale_of_the_thresholds_moves_the_call(scale, called):
    falling = [(100 * day + 1, 300) for day in range(11)]
    cut_mw = daily_cut_mw(DryYear(options=[SMALL], threshold_scale=scale), falling)
    assert cut_mw.index(10) == called + 3


@pytest.mark.slow
def test_in_the_clock_a_cut_follows_its_terms_and_holds_at_a_price_of_nothing(tmp_path):
    """After a day's notice the cut grows to 48 MW over day 2. On day 3, Base offers at $0."""
    plants = "name,firm,node,fuel,capacity_mw,cost,ramp_down_mw_per_hour\nBase,A,N,coal,400,90,\n"
    option = {"price": 50, "notice_days": 1, "ramp_days": 1}
    results = run(
        tmp_path,
        plants=plants + "Smelter,Consumers,N,dry-year load,48,500,0.01",
        settings=QUICK | {"run.days": 4, "strategies.dry-year.options": [option]},
        toml='[series]\ncost = "costs.csv"',
        costs="time,Base\n" + "".join(f"2024-07-0{n},{90 * (n < 4)}\n" for n in range(1, 6)),
    )
    mw = results.table("demand_response").mw.to_numpy().reshape(4, 48)
    assert not mw[:2].any()
    assert mw[2] == pytest.approx(np.arange(48) + 0.5, abs=1e-3)
    assert mw[3] == pytest.approx(47.5, abs=48 * 0.01 / 2 + 1e-3)
    assert results.summary["rejections"] == {}


# Beside metered demand.


def available_mw(scenario, day):
    """By load, at midday."""
    fleet = scenario.system.fleet
    mw = scenario.world().actual(midnight(day) + 720, 30).available_mw[0]
    return dict(zip(np.array(fleet.names)[fleet.loads], mw[fleet.loads], strict=True))


@pytest.mark.slow
def test_nothing_is_offered_on_the_days_whose_demand_is_metered(tmp_path):
    files.write_generation(tmp_path)
    scenario = files.load(tmp_path, days=2)
    assert not any(available_mw(scenario, files.DAY).values())
    assert all(available_mw(scenario, files.DAY + timedelta(days=1)).values())
    assert files.said(scenario, "already holds any response", "in 48 of its 96", "Tiwai smelter")


@pytest.mark.slow
def test_demand_files_are_metered_and_a_series_is_not(tmp_path):
    path = files.write_export(tmp_path, date(2024, 7, 1), MDN=150)
    sites = "site,node\n" + "\n".join(f"{line[:3]},N" for line in path.read_text().split()[1:])
    settings = {"demand.files": [str(path)], "demand.grid_export_scale": 0.05}
    results = run(tmp_path, settings=settings, sites=sites)
    assert set(results.offers.plant) == {"Base", "Peak"}
    assert any(
        "in this run no more is offered by Mill, Works" in n for n in results.summary["notes"]
    )
    own = files.write(tmp_path / "own.csv", "time,N", "2024-07-01,150", "2024-07-02,150")
    results = run(tmp_path, settings=settings | {"series.demand": str(own)})
    assert forgone_mw(results) == pytest.approx({"Mill": 30, "Works": 20})


@pytest.mark.slow
def test_a_usual_load_undoes_the_cut_and_frees_only_the_smelter(tmp_path):
    files.write_export(tmp_path, TWI=372)
    restored = files.load(tmp_path, **{"history.usual_load_mw.TWI": 572})
    free = {name: mw for name, mw in available_mw(restored, files.DAY).items() if mw}
    assert free == {"Tiwai smelter": 185}
    assert files.said(restored, "TWI has its usual load", "adds 4.8 GWh")
    with pytest.raises(InputError, match=r"unknown site in Grid_export 'TIW'; choose from .*TWI"):
        files.load(tmp_path, **{"history.usual_load_mw.TIW": 572})
    files.write_export(tmp_path, TWI=572)
    uncut = files.load(tmp_path)
    assert files.recorded(restored, "demand").equals(files.recorded(uncut, "demand"))


@pytest.mark.slow
def test_on_the_real_prices_and_lakes_of_2024_the_calls_follow_the_smelters_real_cut(data):
    """The thresholds were set to this winter, so it checks them and is no forecast."""
    start = date(2024, 4, 7)
    settings = {"run.start": start, "run.days": 266, "history.usual_load_mw.TWI": 572}
    settings["history.folders"] = [str(data("emi")), str(data("history"))]
    scenario = load_scenario("nz19", settings)
    world = scenario.world()
    price = scenario.real["prices"].query("node == 'NZ'").groupby("trading_date").price.mean()
    # The lakes that are not measured hold about 100 GWh.
    stored_gwh = scenario.real["storage"].groupby("trading_date").stored_gwh.sum() + 100
    usual_gwh = [world.usual_storage_gwh(midnight(day.date()))[0] for day in stored_gwh.index]
    days = list(zip(usual_gwh - stored_gwh, price, strict=True))
    agent = DryYear(**scenario.settings.strategies["dry-year"])
    ours_mw = np.array(daily_cut_mw(agent, days, start))
    real = files.recorded(scenario, "restored_load").TIW
    real_mw = real.groupby(real.index // 48).mean().to_numpy()[: len(days)]
    print(
        ours_mw[::5],
        real_mw[::5].round(),
        ours_mw.sum() * 0.024,
        real_mw.sum() * 0.024,
        np.sqrt(np.mean((ours_mw - real_mw) ** 2)),
    )
    assert ours_mw.sum() == pytest.approx(real_mw.sum(), rel=0.1)
    assert np.sqrt(np.mean((ours_mw - real_mw) ** 2)) < 20
