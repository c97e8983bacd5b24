"""A generator-retailer's value of water, its plan and its ladder, against closed forms."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from folders import DAY, folder, of_type, simulate

import marketsim
from marketsim import InputError
from marketsim.agents.gentailer import Gentailer
from marketsim.agents.lake_value import LakeValue
from marketsim.formats.scenario.folder import load_scenario
from marketsim.market.agent import Lakes, bare_view
from marketsim.market.book import Decisions
from marketsim.market.clock import advance
from marketsim.market.events import Settled
from marketsim.market.market import Market
from marketsim.system.calendar import DAY_MINUTES
from marketsim.world.hydrology import Season

CAPACITY = np.array([3000.0, 1000.0])
USUAL = Season(CAPACITY / 2, np.zeros(2), *np.full((3, 2), 100.0))
FUELS = {"gas": 100, "coal": 100}


def value(stored=(1500, 500), season=USUAL, fuels=FUELS, **options):
    lakes = Lakes(np.array(stored, float), CAPACITY, np.zeros(2), 2, 0, None, season)
    return LakeValue(usual_value=80, **options).value(bare_view(lakes=lakes, fuel_costs=fuels))


def test_in_usual_times_water_has_its_usual_value():
    assert value() == pytest.approx(80)
    assert value(fuels={}) == pytest.approx(80)


def test_water_follows_fuel_but_not_a_jump_in_coal_alone():
    powers = {"gas_power": 0.5, "coal_power": 1}
    assert value(fuels={"gas": 400, "coal": 50}, **powers) == pytest.approx(80 * 2 * 0.5)
    assert value(fuels={"gas": 100, "coal": 900}, coal_limit=2, **powers) == pytest.approx(160)


def test_water_is_dearer_when_the_nation_is_short_of_it():
    assert value((1200, 400), storage_power=2) == pytest.approx(80 / 0.8**2)


def test_water_is_cheaper_after_rain():
    wet = replace(USUAL, recent_inflow_mw=np.array([700.0, 100.0]))
    assert value(season=wet, inflow_power=0.5) == pytest.approx(40)


def test_the_lake_that_is_lower_than_the_rest_has_the_dearer_water():
    assert value((1600, 400), own_lake=3) == pytest.approx(80 * np.exp([-0.1, 0.3]))


def test_water_is_worth_nothing_in_a_lake_that_spills_or_is_bound_to():
    flat = {"storage_power": 0, "own_lake": 0, "spill_margin": 0.2}
    assert value((3000, 900), **flat) == pytest.approx([0, 40])
    spring = replace(USUAL, usual_rise_mwh=np.array([1500.0, 0]))
    assert value(season=spring, **flat) == pytest.approx([0, 80])


def test_water_is_dear_but_finite_in_an_empty_lake():
    assert value((0, 125), storage_power=0, own_lake=0) == pytest.approx([320, 160])
    assert value((0, 0)).max() <= 3000


TOML = """
engine = "highs"
rules = { short_periods = 0, dispatch_every = "30min", long_periods = 24 }
agents.default = "gentailer"
strategies.lake-value = { usual_value = 100, storage_power = 0, inflow_power = 0, own_lake = 0 }
strategies.gentailer = { slope = 2, retail_weight = 0.5, standby = 0.1 }
"""


def two_rivers(path, demand=900, toml="", **tables):
    """Each firm has 1,000 MW in eight stations. The mean inflows are 600 MW and 200 MW."""
    stations = [f"{f}{k},{f},N,hydro,125,{f}" for f in "AB" for k in range(8)]
    inflows = [f"{f},{month},{mw}" for f, mw in (("A", 600), ("B", 200)) for month in range(1, 13)]
    return folder(
        path,
        TOML + toml,
        demand,
        plants="\n".join(["name,firm,node,fuel,capacity_mw,lake", *stations]),
        lakes="name,capacity_gwh\nA,1000\nB,1000",
        inflows="\n".join(["lake,month,mw", *inflows]),
        **tables,
    )


def last_period(path, settings=None):
    settled = of_type(simulate(path, 2, settings)[1], Settled)[-1]
    return settled.settlement.price[0], settled.settlement.output_mw.reshape(2, 8).sum(1), settled


@pytest.mark.slow
def test_the_plans_settle_where_the_supply_curves_meet_demand(tmp_path):
    """The anchors are 300 and 100 MW. Each runs 250 MW beyond, at 100 x (1 + 2 x 0.25)."""
    price, output_mw, _ = last_period(two_rivers(tmp_path))
    assert price == pytest.approx(150, rel=0.06)  # within a step of the ladder
    assert output_mw == pytest.approx([550, 350], abs=25)


@pytest.mark.slow
def test_a_firm_with_retail_load_runs_harder_and_lowers_the_price(tmp_path):
    """B's 600 MW of retail load raises its anchor to 400 MW, so each runs 100 MW beyond."""
    retail = 'contracts.retail = { seller = "B", node = "N", mw = 600, price = 100 }\n'
    price, output_mw, _ = last_period(two_rivers(tmp_path, toml=retail))
    assert price == pytest.approx(120, rel=0.06)
    assert output_mw == pytest.approx([400, 500], abs=25)


@pytest.mark.slow
def test_a_river_that_follows_its_retail_load_meets_its_peak_at_the_same_price(tmp_path):
    """Load swings by 200 MW about 900. Unfollowed, that is $20 each way on the curves."""
    retail = 'contracts.retail = { seller = "B", load_share = 1, price = 100 }\n'
    days = ("2024-06-29", "2024-06-30", DAY, "2024-07-02", "2024-07-03")
    rows = [f"{day},{p},{700 + 400 * (p % 2)}" for day in days for p in range(1, 49)]
    load = "\n".join(["trading_date,trading_period,N", *rows])
    path = two_rivers(tmp_path, toml=retail + 'series.demand = "load.csv"\n', load=load)

    def gap(following):
        options = {"following": following, "retail_weight": 0}
        settings = {f"strategies.gentailer.{name}": given for name, given in options.items()}
        settled = of_type(simulate(path, 1, settings)[1], Settled)
        return settled[0].settlement.price[0] - settled[1].settlement.price[0]

    assert gap(0) == pytest.approx(40, abs=10)
    assert gap(1) == pytest.approx(0, abs=10)


@pytest.mark.slow
def test_a_lake_that_would_run_dry_within_a_month_is_run_less(tmp_path):
    """A's 360 GWh and no inflow keep up 500 MW, not 600, so its anchor falls by 100 MW."""
    days = np.arange("2024-06-01", "2024-07-04", dtype="datetime64[D]")
    rain = "\n".join(["trading_date,A,B", *(f"{day},0,200" for day in days)])
    path = two_rivers(tmp_path, toml='series.inflow = "rain.csv"\n', rain=rain)
    settings = {"hydro.opening_gwh": 720, "strategies.gentailer.retail_weight": 0}
    _, output_mw, _ = last_period(path, settings)
    assert output_mw == pytest.approx([600, 300], abs=25)  # and 650 and 250 with A's usual inflow


@pytest.mark.slow
def test_the_plan_is_offered_near_zero_and_standby_dearly(tmp_path):
    _, _, settled = last_period(two_rivers(tmp_path))
    mw, price = settled.offers.mw, settled.offers.price
    standby_mw = 0.1 * (2000 - 600 - 200)
    assert mw[price <= 1].sum() == pytest.approx(900 - 0.1 * (2000 - standby_mw), abs=20)
    assert mw[price >= 620].sum() == pytest.approx(standby_mw, abs=0.1)
    assert mw.sum() == pytest.approx(2000, abs=0.1)


@pytest.mark.slow
def test_a_surprise_moves_the_price_far_more_than_the_same_load_foreseen(tmp_path):
    """200 MW more is $20 on the curves. On the ladder it passes the first tranche, of 132 MW."""
    foreseen, _, _ = last_period(two_rivers(tmp_path, demand=1100))
    surprise, _, _ = last_period(two_rivers(tmp_path, 1100, forecasts="node,lead,mw\nN,48h,900"))
    assert foreseen == pytest.approx(170, rel=0.06)
    assert surprise > 1.5 * 150


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"rules.long_periods": 0},
        {"rules.rebidding": False},
        {"rules.rebid_limit_price": 20},
        {"strategies.gentailer.ladder": False},
    ],
)
def test_where_it_has_no_ladder_it_offers_along_its_curve(tmp_path, settings):
    price, output_mw, _ = last_period(two_rivers(tmp_path), settings)
    assert price == pytest.approx(150, abs=8)
    assert output_mw == pytest.approx([550, 350], abs=40)


@pytest.mark.slow
@pytest.mark.parametrize("bands", [1, 2, 3, 4])
def test_fewer_bands_make_the_curve_coarser_and_no_dearer(tmp_path, bands):
    price, _, _ = last_period(two_rivers(tmp_path), {"rules.bands": bands})
    assert price == pytest.approx(150, rel=0.2)


@pytest.mark.slow
def test_a_river_can_be_retired(tmp_path):
    """A then runs 400 MW beyond its anchor, at 100 x (1 + 2 x 0.4)."""
    retired = {"structure.retire": [f"B{k}" for k in range(8)]}
    price, _, _ = last_period(two_rivers(tmp_path, demand=700), retired)
    assert price == pytest.approx(180, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"rules.rebid_limit_price": 150}, {"rules.rebid_limit_mw": 50}])
def test_nz19s_firms_keep_within_a_limit_on_rebids(limit):
    summary = marketsim.run("nz19", settings=limit | {"rules.short_periods": 0}).summary
    assert not summary["rejections"]


@pytest.mark.slow
def test_full_lakes_are_offered_for_next_to_nothing(tmp_path):
    price, _, _ = last_period(two_rivers(tmp_path, demand=150), {"hydro.opening_gwh": 2000})
    assert 0 <= price < 0.1


@pytest.mark.slow
def test_in_a_steady_market_offers_soon_stand(tmp_path):
    market, events = simulate(two_rivers(tmp_path), 6)
    accepted = [event.accepted for event in of_type(events, Decisions)]
    near = [(each.period * 30 - each.minute < 180).sum() for each in accepted[-8:]]
    assert market.minute - accepted[-8].minute <= 4 * 60
    assert sum(near) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "rules",
    [{"bands": 3}, {"bands": 8}, {"offer_format": "pwl"}, {"price_cap": 300}, {"day_ahead": True}],
)
def test_its_offers_are_legal_under_other_rules(tmp_path, rules):
    settings = {f"rules.{name}": given for name, given in rules.items()}
    _, events = simulate(two_rivers(tmp_path), 1, settings)
    assert [reason for event in of_type(events, Decisions) for reason in event.reasons] == []
    assert of_type(events, Settled)[-1].settlement.shed_mw == pytest.approx(0)


@pytest.mark.slow
def test_one_agent_serves_two_firms_and_two_runs(tmp_path):
    def prices(agents):
        events = simulate(two_rivers(tmp_path), 2, None, agents)[1]
        return [event.settlement.price[0] for event in of_type(events, Settled)]

    shared = dict.fromkeys("AB", Gentailer())
    assert prices(shared) == prices(shared) == prices({"A": Gentailer(), "B": Gentailer()})


@pytest.mark.slow
def test_a_copy_of_nz19_carries_on_as_the_original_does():
    market = Market(load_scenario("nz19", {"rules.long_periods": 12, "engine": "compiled"}))
    advance(market, market.start + 70)
    twins = copy.deepcopy(market), pickle.loads(pickle.dumps(market))
    for each in (market, *twins):
        advance(each, each.start + 300)
    for twin in twins:
        assert twin.settlement.price.tolist() == market.settlement.price.tolist()


def test_a_base_that_does_not_value_water_is_refused(tmp_path):
    with pytest.raises(InputError, match="its base must value water"):
        simulate(two_rivers(tmp_path), 0, {"strategies.gentailer.base": "marginal-cost"})


def test_recent_inflow_holds_nothing_of_the_future(tmp_path):
    def seasons(tomorrow_mw):
        rows = f"trading_date,A,B\n2024-06-30,600,200\n{DAY},1300,200\n2024-07-02,{tomorrow_mw},200"
        path = two_rivers(tmp_path, toml='series.inflow = "rain.csv"\n', rain=rows)
        scenario = load_scenario(path, {"run.days": 2})
        hydrology = scenario.world().hydrology
        minutes = scenario.span[0] + np.array([DAY_MINUTES - 5, DAY_MINUTES])
        return [hydrology.at(minute).recent_inflow_mw[0] for minute in minutes.tolist()]

    today_weight = (1 - np.exp(-1 / 7)) / (1 - np.exp(-4))
    dry, wet = seasons(0), seasons(5000)
    assert dry[0] == wet[0] == pytest.approx(600 + 700 * today_weight)
    assert wet[1] - dry[1] == pytest.approx(5000 * today_weight)


@pytest.mark.parametrize(
    ("cells", "message"),
    [(["5", ""], "a value is required, as A has others"), (["5", "1001"], "A holds only 1000 GWh")],
)
def test_a_lakes_usual_storage_is_checked(tmp_path, cells, message):
    path = two_rivers(tmp_path)
    rows = [f"{lake},{m},100,{cells[m == 12]}" for lake in "AB" for m in range(1, 13)]
    (path / "inflows.csv").write_text("\n".join(["lake,month,mw,usual_gwh", *rows]), "utf-8")
    with pytest.raises(InputError, match=rf"inflows.csv.*13.*usual_gwh: {message}"):
        load_scenario(path)


@pytest.mark.slow
def test_it_passes_the_checker():
    verdict = marketsim.check_agent("gentailer", scenario="nz19", firm="Contact")
    assert verdict, verdict.problems
