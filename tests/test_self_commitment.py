"""Slow plant commits itself: cases solved by hand, and the plan against every possible plan."""

import math
from itertools import groupby, product

import numpy as np
import pytest
from folders import DAY, folder, of_type, simulate

import marketsim
from marketsim import InputError
from marketsim.agents.on_and_off import Status, Unit, best_plan
from marketsim.agents.self_commitment import SelfCommitment
from marketsim.market.events import Settled

TOML = """
engine = "highs"
rules = { short_periods = 0, dispatch_every = "30min", long_periods = 48 }
agents.plants.Slow = "self-commitment"
strategies.self-commitment.price_impact = 0
series.demand = "demand.csv"
"""
PLANTS = """name,firm,node,fuel,capacity_mw,cost,start_cost,notice_hours,minimum_mw,\
minimum_on_hours,minimum_off_hours
Base,A,N,other,100,10,,,,,
Slow,B,N,coal,100,50,3000,6,40,4,2
Peak,C,N,diesel,100,200,,,,,
"""
EVENING = range(35, 39)  # 17:00 to 19:00
DAYTIME = range(15, 45)  # 07:00 to 22:00


def market(path, busy, **tables):
    """Demand is 80 MW, when the price is $10. In the `busy` periods it is 250 MW, and $200."""
    days = ("2024-06-29", "2024-06-30", DAY, "2024-07-02", "2024-07-03")
    rows = [f"{d},{p},{250 if p in busy else 80}" for d in days for p in range(1, 49)]
    demand = "\n".join(["trading_date,trading_period,N", *rows])
    path = folder(path, TOML, plants=PLANTS, **tables)
    (path / "demand.csv").write_text(demand + "\n", "utf-8")
    return path


def day_of(path, settings=None, hours=24):
    settled = [e.settlement for e in of_type(simulate(path, hours, settings)[1], Settled)]
    output_mw = np.array([each.output_mw[1] for each in settled])
    profit = sum(each.profit[1] for each in settled)
    return output_mw, profit, np.array([each.shed_mw[0] for each in settled])


def slow(**columns):
    return {f"structure.plants.Slow.{name}": value for name, value in columns.items()}


@pytest.mark.slow
def test_it_starts_for_the_peak_and_runs_at_its_minimum_for_the_rest_of_its_least_time(tmp_path):
    output_mw, profit, shed_mw = day_of(market(tmp_path, EVENING))
    (on,) = output_mw.nonzero()
    assert np.diff(on).tolist() == [1] * 7
    assert output_mw[34:38] == pytest.approx(100)
    assert sorted(output_mw[on]) == pytest.approx([40] * 4 + [100] * 4)
    assert profit == pytest.approx(2 * 100 * (200 - 50) - 2 * 40 * (50 - 10) - 3000)
    assert not shed_mw.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "stops"),
    [
        ({}, True),
        (slow(start_cost=14_000), True),  # a night at its minimum loses 9 x 40 x 40 = $14,400
        (slow(start_cost=15_000), False),
        (slow(minimum_off_hours=12), False),  # which would lose three hours at $15,000
    ],
)
def test_it_stops_overnight_only_if_that_pays(tmp_path, change, stops):
    output_mw, _, _ = day_of(market(tmp_path, DAYTIME), change)
    night_mw = 0 if stops else 40
    assert output_mw == pytest.approx([100 if p in DAYTIME else night_mw for p in range(1, 49)])


@pytest.mark.slow
@pytest.mark.parametrize(("warning_hours", "shed"), [(5, 50), (12, 0)])
def test_a_peak_that_is_forecast_too_late_for_its_notice_is_left_short(
    tmp_path, warning_hours, shed
):
    rows = [f"N,{p},48h,80\nN,{p},{warning_hours}h,250" for p in EVENING]
    forecasts = "\n".join(["node,trading_period,lead,mw", *rows])
    output_mw, _, shed_mw = day_of(market(tmp_path, EVENING, forecasts=forecasts))
    assert shed_mw[34:38] == pytest.approx(shed)
    assert output_mw[34:38] == pytest.approx(100 - 2 * shed)


@pytest.mark.slow
def test_after_an_outage_it_keeps_its_least_time_off(tmp_path):
    outages = f"plant,start,end,kind\nSlow,{DAY} 10:00,{DAY} 11:00,planned"
    path = market(tmp_path, DAYTIME, outages=outages)
    output_mw, _, _ = day_of(path)
    off = [p for p in DAYTIME if not output_mw[p - 1]]
    assert len(off) == 4
    assert {21, 22} <= set(off)


@pytest.mark.slow
@pytest.mark.parametrize("blind", [{"rules.long_periods": 0}, {"rules.rebidding": False}])
def test_with_no_predispatch_to_act_on_it_goes_by_the_day_before(tmp_path, blind):
    output_mw, _, shed_mw = day_of(market(tmp_path, DAYTIME), blind | {"run.days": 2}, hours=48)
    assert output_mw[48:] == pytest.approx([100 * (p in DAYTIME) for p in range(1, 49)])
    assert not shed_mw[48:].any()


@pytest.mark.slow
def test_barred_from_rebidding_a_start_it_decides_as_each_period_opens(tmp_path):
    settings = {"rules.rebid_limit_mw": 50, "run.days": 2}
    output_mw, _, shed_mw = day_of(market(tmp_path, DAYTIME), settings, hours=48)
    assert not shed_mw[48:].any()
    assert output_mw[48:][[p - 1 for p in DAYTIME]] == pytest.approx(100)
    assert not output_mw[50:58].any()


def first_offers(tmp_path, **options):
    plants = """name,firm,node,fuel,capacity_mw,cost,minimum_mw
        Cycle,A,N,gas,400,200,100
        Peaker,A,N,gas,120,250,
        Rankine,A,N,coal,250,500,40
        """
    agents = {"A": SelfCommitment(**options)}
    short = folder(tmp_path, demand=800, plants=plants)  # so that every unit is on
    market, _ = simulate(short, 0, {"rules.long_periods": 0}, agents)
    offers = market.book.submitted[0]
    bands = zip(offers.mw.tolist(), offers.price.tolist(), strict=True)
    return [[band for band in zip(*each, strict=True) if band[0]] for each in bands]


def test_dear_gas_is_scarce_and_the_rest_of_the_plant_is_priced_out(tmp_path):
    cycle, peaker, rankine = first_offers(tmp_path, ample_gas_cost=50, gas_scarcity=0.5)
    assert cycle == [(100, 0), (150, 200), (150, 1000)]  # (50 / 200) ^ 0.5 is a half
    assert peaker == [(60, 250), (60, 1250)]
    assert rankine == [(40, 0), (210, 500)]


def test_fuel_is_counted_at_what_it_is_worth_to_its_owner(tmp_path):
    options = {"cost_multiples": {"Cycle": 0.5}, "peaker_multiple": 1.2, "coal_limit": 2}
    cycle, peaker, rankine = first_offers(tmp_path, **options)
    assert cycle == [(100, 0), (300, 100)]
    assert peaker == [(120, 300)]
    assert rankine == [(40, 0), (210, 400)]


def test_tranches_rise_by_the_spread_and_a_plants_multiple_wins_over_its_fuels(tmp_path):
    options = {"spread": 0.5, "cost_multiples": {"coal": 0.2, "gas": 2, "Cycle": 1}}
    cycle, peaker, rankine = first_offers(tmp_path, **options)
    assert [price for _, price in cycle] == [0, 200, 250, 300]
    assert [price for _, price in peaker] == [500, 625, 750]
    assert rankine == [(40, 0), (70, 100), (70, 125), (70, 150)]


def test_a_multiple_of_cost_for_an_unknown_plant_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"cost_multiples.*Cycel.*Cycle"):
        first_offers(tmp_path, cost_multiples={"Cycel": 0.5})


@pytest.mark.slow
def test_it_passes_the_checker():
    verdict = marketsim.check_agent("self-commitment", scenario="nz19", firm="Genesis")
    assert verdict, verdict.problems


def worth(plan, gain, can_run, can_start, unit, status):
    """The $ of a plan, or minus infinity if it breaks a rule. Written apart from the programme."""
    if (plan & ~can_run).any():
        return -math.inf
    total = gain @ plan
    t = -status.periods
    for is_on, spell in groupby([status.is_on] * status.periods + plan.tolist()):
        length = len(list(spell))
        is_too_short = length < (unit.least_on if is_on else unit.least_off)
        end = t + length
        is_cut_short = is_on and t < 0 and end < len(plan) and not can_run[end]
        if is_too_short and end < len(plan) and not is_cut_short:
            return -math.inf
        if is_on and t >= 0:
            total -= unit.start_cost if can_start[t] else math.inf
        t = end
    return total


@pytest.mark.slow
def test_no_other_plan_earns_more():
    rng = np.random.default_rng(0)
    plans = np.array(list(product([False, True], repeat=8)))
    for _ in range(150):
        unit = Unit(rng.choice([0, 2.5, 8]), *rng.integers(0, 5, 2).tolist())
        status = Status(bool(rng.integers(2)), int(rng.integers(1, 5)))
        case = rng.normal(0.5, 4, 8), rng.random(8) > 0.1, rng.random(8) > 0.2, unit, status
        best = max(worth(plan, *case) for plan in plans)
        assert worth(best_plan(*case), *case) == pytest.approx(best)
