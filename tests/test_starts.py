"""Starts are counted and costed in settlement, and the columns of slow plant are checked."""

from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest
from folders import DAY, SHORT, folder, of_type, simulate

import marketsim
import marketsim.environments
from marketsim import InputError
from marketsim.api import runs
from marketsim.clearing.auction import Auctions, Penalties, Start
from marketsim.clearing.model import Model
from marketsim.formats.scenario.folder import load_scenario
from marketsim.market.charges import CHARGES
from marketsim.market.events import Settled
from marketsim.market.settlement import PeriodRecord, settle
from marketsim.studies.experiment.metrics import measure
from marketsim.system.assets import SLOW_COLUMNS, Plant, System
from marketsim.system.network import Network, Node
from marketsim.system.offers import Stacks

# Demand is 150 MW, so Peak runs only while one of the others is out.
PLANTS = """name,firm,node,fuel,capacity_mw,cost,start_cost
Base,A,N,coal,100,10,3000
Mid,B,N,gas,100,50,
Peak,C,N,diesel,100,200,700
"""
QUICK = {"engine": "highs", "rules.long_periods": 0, "rules.short_periods": 0}
HALF_HOURLY = QUICK | {"rules.dispatch_every": "30min"}


def with_trips(path, *trips):
    rows = "".join(f"{plant},{start},{end},forced\n" for plant, start, end in trips)
    return folder(path, plants=PLANTS, outages="plant,start,end,kind\n" + rows)


def base_trips(path):
    return with_trips(path, ("Base", f"{DAY} 01:00", f"{DAY} 02:00"))


def settlements(path, hours, settings=QUICK, agents=None):
    return [e.settlement for e in of_type(simulate(path, hours, settings, agents)[1], Settled)]


def settled_by_hand(demand_mw, before_mw, **dear):
    """100 MW at $20 and 100 MW at $80, with one interval for each demand."""
    plants = (
        Plant(name="Cheap", firm="F", node="N", capacity_mw=100, cost=20, start_cost=900),
        Plant(name="Dear", firm="F", node="N", capacity_mw=100, cost=80, **dear),
    )
    system = System(Network((Node(name="N"),), ()), plants)
    offers = Stacks.empty(len(demand_mw), 2, 1)
    offers.mw[:] = 100
    offers.price[:] = [[20], [80]]
    auctions = Auctions.of(system, [[mw] for mw in demand_mw], offers)
    real = Model(system, Penalties(), 1).clear(auctions, Start(0.5 / len(demand_mw)))
    before = None if before_mw is None else np.array(before_mw, dtype=float)
    record = PeriodRecord(system, 0, real, real, system.fleet.running_cost, before_mw=before)
    return settle(record, CHARGES)


@pytest.mark.parametrize(
    ("demand_mw", "before_mw", "starts"),
    [
        ([150], [100, 50], [0, 0]),
        ([150], [100, 0], [0, 1]),
        ([150], [0, 1e-7], [1, 1]),  # a solver's rounding is not output
        ([150], None, [0, 0]),
        ([50, 150], None, [0, 1]),
        ([50, 50], [100, 50], [0, 0]),
        ([150, 50, 150, 150, 50, 100.001], [100, 0], [0, 3]),
    ],
)
def test_a_start_is_a_rise_from_nothing(demand_mw, before_mw, starts):
    settled = settled_by_hand(demand_mw, before_mw, start_cost=500)
    assert settled.starts.tolist() == starts
    assert settled.start_cost.tolist() == [900 * starts[0], 500 * starts[1]]
    assert settled.cost == pytest.approx(settled.output_mw * [20, 80] / 2 + settled.start_cost)
    free = settled_by_hand(demand_mw, before_mw)
    assert settled.revenue.tolist() == free.revenue.tolist()
    assert settled.payment.tolist() == free.payment.tolist()


@pytest.mark.parametrize(
    ("plant", "starts"),
    [
        ({"fuel": "gas"}, 1),
        ({"fuel": "CCGT"}, 1),
        ({"fuel": "other"}, 1),
        ({"fuel": "hydro"}, 0),
        ({"fuel": "hydro", "start_cost": 1}, 1),
        ({"fuel": "solar"}, 0),
    ],
)
def test_starts_are_counted_for_thermal_plant_and_any_that_pays_for_them(plant, starts):
    assert settled_by_hand([150], [100, 0], **plant).starts[1] == starts


def test_a_trip_costs_two_starts_and_moves_no_payment(tmp_path):
    results = marketsim.run(base_trips(tmp_path), settings=HALF_HOURLY)
    started = results.dispatch.query("starts > 0")[["trading_period", "plant", "start_cost"]]
    assert started.to_numpy().tolist() == [[3, "Peak", 700], [5, "Base", 3000]]
    # Base makes 100 MW for 23 hours at $50. Peak makes 50 MW for an hour, and sets the price.
    plants = results.plants.set_index("plant")
    assert plants.cost.Base == pytest.approx(2300 * 10 + 3000)
    assert plants.profit.Base == pytest.approx(2300 * 40 - 3000)
    assert plants.profit.Peak == pytest.approx(-700)
    assert results.firms.starts.tolist() == [1, 0, 1]
    s = results.summary
    assert (s["starts"], s["start_cost"]) == (2, 3700)
    assert s["production_cost"] == pytest.approx(23_000 + 1250 * 50 + 50 * 200 + 3700)
    assert s["load_payment"] == pytest.approx(150 * (23 * 50 + 200))
    assert s["generator_revenue"] + s["network_rental"] == pytest.approx(s["load_payment"])
    metrics = measure(results, spike_price=500)
    assert (metrics["starts"], metrics["start_cost"]) == (2, 3700)
    assert metrics["running_cost"] == s["production_cost"]


def test_starts_within_a_half_hour_are_seen(tmp_path):
    trips = [("Mid", f"{DAY} 00:{start}", f"{DAY} 00:{start + 5}") for start in (35, 45)]
    first, second = settlements(with_trips(tmp_path, *trips), 1)
    assert first.starts.tolist() == [0, 0, 0]
    assert second.starts.tolist() == [0, 2, 2]
    # Peak makes 50 MW for ten minutes.
    assert second.cost[2] == pytest.approx(200 * 50 / 6 + 2 * 700)


@pytest.mark.parametrize("warm_up_days", [0, 1])
def test_the_run_pays_only_for_starts_on_its_own_days(tmp_path, warm_up_days):
    """Peak starts before midnight, and Base returns on the stroke of it."""
    path = with_trips(tmp_path, ("Base", "2024-06-30 23:30", f"{DAY} 00:00"))
    settings = HALF_HOURLY | SHORT | {"run.warm_up_days": warm_up_days}
    first, second = settlements(path, 1, settings)
    assert first.start_cost.tolist() == [3000, 0, 0]
    assert not second.starts.any()


def test_a_trader_is_told_what_a_start_cost(tmp_path):
    profits = {}

    class Watcher:
        def offer(self, view):
            if earned := view.earnings:
                profits[earned.period - view.start] = earned.profit[0]
            return view.offers([[100]], [[200]])

    settlements(base_trips(tmp_path), 3, agents={"C": Watcher()})
    assert [profits[period] for period in range(5)] == pytest.approx([0, 0, -700, 0, 0])


@pytest.mark.slow
def test_a_resumed_run_remembers_what_was_running(tmp_path, monkeypatch):
    """At the checkpoint, Peak is on and Base is about to start."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(runs, "CHECKPOINT_MINUTES", 1440)
    path = with_trips(tmp_path, ("Base", f"{DAY} 22:00", "2024-07-02 00:00"))
    options = {"days": 2, "settings": HALF_HOURLY, "out": tmp_path / "out", "report": False}

    def stop(share):
        if share > 0.7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        marketsim.run(path, progress=stop, **options)
    shares = []
    results = marketsim.run(path, progress=shares.append, **options)
    assert shares[0] > 0.45
    assert results.plants.start_cost.tolist() == [3000, 0, 700]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("firm", "in_a_batch", "cost"), [("B", True, 62_500), ("C", False, 10_700)]
)
def test_a_learner_pays_for_its_starts(tmp_path, firm, in_a_batch, cost):
    env = gymnasium.make("marketsim/Auction-v0", scenario=base_trips(tmp_path), firm=firm, days=1)
    env.reset(seed=0)
    at_cost = np.zeros(env.action_space.shape, np.float32)
    assert sum(env.step(at_cost)[4]["cost"] for _ in range(48)) == pytest.approx(cost)
    assert bool(env.unwrapped._batch) == in_a_batch


@pytest.mark.slow
def test_the_benchmark_counts_starts_and_leaves_out_their_cost(tmp_path):
    path = base_trips(tmp_path)
    market = marketsim.run(path, settings=HALF_HOURLY, out=tmp_path / "market")
    assert "<h2>Starts</h2>" in (market.folder / "report.html").read_text("utf-8")
    best = marketsim.benchmark(market.folder / "scenario", market=market.folder)
    assert (best.summary["starts"], best.summary["start_cost"]) == (2, 0)
    assert any(note.startswith("Start costs") for note in best.summary["notes"])
    difference = pd.read_csv(best.folder / "comparison.csv", index_col="measure").difference
    assert difference["Thermal cost, $m"] == 0
    assert difference["Start cost, $m"] == difference["Total cost, $m"] == 0.0037


def test_results_from_before_starts_were_counted_still_open():
    firms = marketsim.Results(Path(__file__).parent / "stored" / "run-1").firms
    assert firms.starts.isna().all()
    assert (firms.start_cost == 0).all()


@pytest.mark.parametrize("column", ["start_cost", *SLOW_COLUMNS])
@pytest.mark.parametrize("plant", ["Te Uku", "Kohira", "Ruakaka battery"])
def test_wind_sun_and_batteries_are_not_committed(plant, column):
    with pytest.raises(InputError, match=f"{plant}.{column}: wind, solar and batteries have none"):
        load_scenario("nz19", {f"structure.plants.{plant}.{column}": 1})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"structure.plants.Clyde.notice_hours": 1},
            "Clyde.notice_hours: plant on a lake has none",
        ),
        ({"structure.plants.McKee.start_cost": -1}, "McKee.start_cost: "),
        (
            {"structure.plants.Huntly 5.capacity_mw": 100},
            "structure.plants.Huntly 5.minimum_mw: 180 MW is more than the plant's capacity of 100",
        ),
        (
            {"changes.2030-01-01.plants.Huntly 1.capacity_mw": 50},
            "changes.2030-01-01.plants.Huntly 1.minimum_mw: 60 MW is more",
        ),
    ],
)
def test_what_cannot_be_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load_scenario("nz19", settings)


def test_a_minimum_above_capacity_is_refused_by_its_row_unless_the_unit_is_stored(tmp_path):
    plants = "name,firm,node,capacity_mw,minimum_mw\nOld,A,N,0,60\nNew,A,N,{},60"
    assert load_scenario(folder(tmp_path, plants=plants.format(60))).system.plants[0].is_slow
    with pytest.raises(InputError, match=r"plants.csv.*3.*minimum_mw: 60 MW is more"):
        load_scenario(folder(tmp_path, plants=plants.format(59)))


def test_plant_that_must_run_is_not_slow(tmp_path):
    plants = "name,firm,node,capacity_mw,must_run_mw,notice_hours\nUnit,A,N,200,50,4"
    results = marketsim.run(folder(tmp_path, plants=plants), settings=HALF_HOURLY)
    assert not results.system.plants[0].is_slow
    note = "notice_hours in plants.csv is idle for Unit: plant with must-run output is never off."
    assert note in results.summary["notes"]
