"""Behaviours that users of other simulators have tripped over. docs/validation.md lists them all.

Those that other files already test are not repeated here.
"""

import os
import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from folders import DAY, PLANTS, SHORT, folder, of_type, simulate
from pytest import approx
from test_acts_or_is_named_cases import CASES
from test_sddp import THREE_WEEKS, engines, one_lake

import marketsim
from marketsim import InputError, Offers
from marketsim.agents.supply_function import _midpoints
from marketsim.clearing.auction import Start
from marketsim.clearing.model import Model
from marketsim.formats.jade.cuts import read_saved, write_cuts
from marketsim.formats.results import recorder
from marketsim.formats.scenario.fuels import PlantRow
from marketsim.hydro import sddp
from marketsim.market.clock import advance
from marketsim.market.events import Cleared
from marketsim.system.assets import Bid, Lake
from marketsim.system.network import Line, Node
from marketsim.system.water import Water

UNIT_MM3 = 0.0036  # of `one_lake`'s water
QUICK = {"rules.long_periods": 0, "rules.short_periods": 2, "rules.dispatch_every": "30min"}


def inflows(mw):
    return "lake,month,mw\n" + "".join(f"Lake,{month},{mw}\n" for month in range(1, 13))


def test_a_lake_that_is_offered_but_not_dispatched_keeps_its_level(tmp_path):
    """The dam is needed only while Mid is out, for 50 MW from 06:00 to 08:00."""
    plants = "name,firm,node,capacity_mw,cost,lake\nBase,A,N,100,10,\nMid,B,N,100,50,\n"
    path = folder(
        tmp_path,
        '[agents]\ndefault = "marginal-cost"\n[hydro]\nopening_gwh = 1',
        plants=plants + "Dam,C,N,100,90,Lake",
        lakes="name,capacity_gwh\nLake,2",
        inflows=inflows(0),
        outages=f"plant,start,end\nMid,{DAY} 06:00,{DAY} 08:00",
    )
    level = 1000 * marketsim.run(path, days=2, settings=SHORT).storage.stored_gwh
    assert list(level) == approx([1000] * 12 + [975, 950, 925] + [900] * 81, abs=1e-9)


def test_a_strategic_firms_bands_of_equal_cost_count_as_one():
    turn, mw = np.random.default_rng(0).integers(6, size=(2, 40, 9)).astype(float)
    earlier, tied = turn[:, None] < turn[..., None], turn[:, None] == turn[..., None]
    assert np.array_equal(_midpoints(turn, mw), ((earlier + tied / 2) * mw[:, None]).sum(axis=-1))


@pytest.mark.slow
@pytest.mark.parametrize(("day", "periods"), [(DAY, 48), ("2024-04-07", 50), ("2024-09-29", 46)])
def test_every_period_is_in_every_output_once(tmp_path, monkeypatch, day, periods):
    """Long, short and dispatch runs coincide every two hours. Tables are written in many pieces."""
    monkeypatch.setattr(recorder, "BUFFER_BANDS", 5000)
    monkeypatch.setattr(recorder, "BUFFER_PERIODS", 7)
    path = folder(
        tmp_path,
        nodes="name,flat_mw\nN,150\nS,10",
        lines="name,from_node,to_node,capacity_mw\nNS,N,S,50",
        plants="name,firm,node,capacity_mw,cost,lake\nDam,A,N,100,10,Lake\nMid,B,N,200,50,",
        lakes="name,capacity_gwh\nLake,100",
        inflows=inflows(30),
    )
    results = marketsim.run(path, start=day, settings=SHORT)
    midnight = pd.Timestamp(day, tz="Pacific/Auckland")

    def every(minutes, first=0, end=30 * periods):
        return [midnight + pd.Timedelta(minutes=m) for m in range(first, end, minutes)]

    for name, item in {
        "prices": "node",
        "dispatch": "plant",
        "offers": ["plant", "band"],
        "flows": "line",
        "storage": "lake",
    }.items():
        times = [list(rows.time) for _, rows in results.table(name).groupby(item)]
        assert times == [every(30)] * (1 + (name not in ("flows", "storage"))), name
    text = pd.read_csv(results.folder / "prices.csv").query("node == 'S'")
    assert list(text.trading_period) == list(range(1, periods + 1))

    clearings = [("dispatch", time, time) for time in every(5)]
    for kind, gap, length in (("long", 120, 6), ("short", 30, 4)):
        runs = results.table("schedule_prices", schedule=kind).run_time.unique()
        assert runs[0] < midnight
        assert set(np.diff(runs)) == {pd.Timedelta(minutes=gap)}
        clearings += [
            (kind, ran, ran + pd.Timedelta(minutes=30 * t)) for ran in runs for t in range(length)
        ]
    for name, one in {
        "schedule_prices": {"node": "S"},
        "schedule_dispatch": {"plant": "Dam"},
        "schedule_flows": {"line": "NS"},
    }.items():
        rows = results.table(name, ["schedule", "run_time", "time"], **one)
        assert sorted(rows.itertuples(index=False, name=None)) == sorted(clearings), name


@pytest.mark.slow
def test_one_seed_fixes_a_run_however_it_is_launched(tmp_path):
    """The command runs in another process and folder, where strings hash differently."""
    settings = QUICK | {"agents.firms.Meridian": "roth-erev"}
    other, ours = (marketsim.run("nz19-2024", seed=seed, settings=settings) for seed in (8, 7))
    command = [sys.executable, "-m", "marketsim", "run", "nz19-2024", "--seed=7", "--out=out"]
    command += [f"--set={key}={value}" for key, value in settings.items()]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": "123"}, check=True)
    theirs = marketsim.Results(tmp_path / "out")
    for name in ("prices", "dispatch", "storage", "offer_history", "schedule_prices"):
        pd.testing.assert_frame_equal(theirs.table(name), ours.table(name), check_exact=True)
        assert not other.table(name).equals(ours.table(name))


# A market in which every term matters. In each table a cell "a>b" is a, and is then tried at b.
TERMS = {
    "nodes": """name,load_share,flat_mw,contract_mw,junction
        A,1>2,10>40,5>15,
        B,1,,,
        C,1,,,
        J,,,,true>false""",
    "lines": """name,from_node,to_node,kind,capacity_mw,reverse_mw,reactance,loss_coefficient,\
loss_step_mw,outages_a_year,repair_hours
        AB,A>J,B,AC>DC,900,,1>2,0.0001>0.0002,100>20,,
        BC,B,C>J,AC,900,,1,,,,
        AC,A,C,AC,900>10,,1,,,,
        CA,C,A,AC,900,900>1,1,,,900>300,2>5
        AJ,A,J,AC,900,,1,,,,""",
    "plants": """name,firm,node,fuel,capacity_mw,must_run_mw,cost,cost_slope,ramp_up_mw_per_hour,\
ramp_down_mw_per_hour,lake,capacity_factor,outages_a_year,repair_hours,outage_mw,co2_per_mwh,\
storage_mwh,efficiency,heat_rate,fuel_price
        Cheap,F>G,A>B,other>coal,200>150,,1>2,,,,,,900>300,2>5,20>40,,,,,
        Dam,F,A,hydro,50,,2,,,,Lake>,,,,,,,,,
        Wind,F,A,wind,60,,0,,,,,0.3>0.6,,,,,,,,
        Gas,G,C,gas,900,,5,0.1>0.3,900>1,900>1,,,,,,0.5>0.7,,,8>9,5>6
        Dear,G,B,other,50,5>20,900,,,,,,,,,,,,,
        Cell,G,B,battery,10,,0,,,,,,,,,,20>40,0.9>0.5,,""",
    "bids": "name,node,mw,price\nMill,B>A,10>20,500>1",
    "lakes": """name,capacity_gwh,inflow_sigma,weekly_autocorrelation,region,regional_correlation
        Lake,10>20,0.3>0.6,0.5>0.9,South>North,0.5>0.9""",
}
RECORDS = {"nodes": Node, "lines": Line, "plants": PlantRow, "bids": Bid, "lakes": Lake}


class Charger:
    def offer(self, view):
        return Offers([[0], [10]], [[0], [999]])


@pytest.mark.slow
def test_every_column_of_the_systems_tables_changes_the_results(tmp_path):
    toml = '[demand]\nmean_mw = 500\nvariability = 0.2\n[agents]\ndefault = "marginal-cost"'
    settings = QUICK | {"rules.short_periods": 0}
    cells = {
        table: [line.strip().split(",") for line in text.splitlines()]
        for table, text in TERMS.items()
    }

    def outcome(changed):
        tables = {
            table: "\n".join(
                ",".join(
                    cell.split(">")[-((table, column) == changed)]
                    for column, cell in zip(rows[0], row, strict=True)
                )
                for row in rows
            )
            for table, rows in cells.items()
        }
        path = folder(tmp_path, toml, inflows=inflows(30), **tables)
        results = marketsim.run(path, settings=settings, agents={"Cell": Charger()})
        found = [results.table(name) for name in ("prices", "flows", "storage", "batteries")]
        found += [results.firms, results.dispatch[["mw", "cost"]]]
        text = [table.select_dtypes("number").round(4).add(0).to_csv() for table in found]
        return text, round(results.summary["co2_tonnes"], 4)

    usual = outcome(None)
    assert outcome(None) == usual
    terms = [(t, c) for t, record in RECORDS.items() for c in record.model_fields if c != "name"]
    tried = [(table, column) for table, column in terms if column in cells[table][0]]
    assert [term for term in tried if outcome(term) == usual] == []
    # The rest need other agents or rules, so each has a market of its own among those cases.
    assert {f"{table}.csv/{column}" for table, column in {*terms} - {*tried}} <= CASES.keys()


@pytest.mark.parametrize(
    ("column", "value"),
    [("fuel_price", 5), ("capacity_factor", 0.4), ("storage_mwh", 9), ("start_up_cost", 100)],
)
def test_a_term_that_a_plant_cannot_use_is_refused_by_name(tmp_path, column, value):
    plants = f"name,firm,node,capacity_mw,{column}\nBase,A,N,200,{value}"
    with pytest.raises(InputError, match=rf"plants\.csv.*{column}"):
        marketsim.run(folder(tmp_path, plants=plants))


def explained(path, node, period):
    why = marketsim.run(path, settings=QUICK).explain(node, DAY, period)
    return {(row.kind, row.name): (row.price, round(row.weight, 9)) for row in why.itertuples()}


def test_a_price_above_every_offer_is_explained_by_its_loop(tmp_path):
    """With AC full, a MW more at C takes two more from B and one less from A, so costs $70."""
    path = folder(
        tmp_path,
        nodes="name,flat_mw\nA,0\nB,0\nC,150",
        lines="name,from_node,to_node,capacity_mw\nAB,A,B,900\nBC,B,C,900\nAC,A,C,60",
        plants="name,firm,node,capacity_mw,cost\nCheap,F,A,300,10\nDear,G,B,300,40",
    )
    assert explained(path, "C", 1) == {
        ("offer", "Cheap"): (10, -1),
        ("offer", "Dear"): (40, 2),
        ("line limit", "AC"): (70, 0),
    }


def test_a_scarcity_price_is_explained(tmp_path):
    """It sheds 10 MW, which is within the first block of 5%."""
    path = folder(tmp_path, demand=310, plants=PLANTS)
    assert explained(path, "N", 1) == {("scarcity", "N"): (21_000, 1)}


def test_a_price_below_every_offer_is_explained_by_its_ramp(tmp_path):
    """At noon the line to two thirds of the load trips, and the plant cannot follow it down."""
    path = folder(
        tmp_path,
        nodes="name,flat_mw\nN,50\nS,100",
        lines="name,from_node,to_node,capacity_mw\nNS,N,S,900",
        plants="name,firm,node,capacity_mw,cost,ramp_down_mw_per_hour\nSlow,A,N,300,10,20",
        outages=f"line,start,end,kind\nNS,{DAY} 12:00,{DAY} 13:00,forced",
    )
    why = explained(path, "N", 25)
    assert why["surplus", "N"] == (-1000, 1)
    assert {("ramp or minimum", "Slow"), ("line outage", "NS")} <= why.keys()


@pytest.mark.slow
@engines
def test_a_run_builds_one_model_and_answers_as_cold_ones_do(engine, monkeypatch):
    built, build = [], Model.__init__
    monkeypatch.setattr(Model, "__init__", lambda *given: built.append(build(*given)))
    market, events = simulate("nz19-2024", 6, SHORT | {"engine": engine})
    assert len(built) == 1
    real = [event for event in of_type(events, Cleared) if event.kind == "dispatch"]
    assert len(real) > 12
    for before, warm in pairwise(real):
        start = Start(1 / 12, before.outcome.output_mw[-1])
        cold = Model(market.system, market.rules, market.rules.bands).clear(warm.auctions, start)
        assert warm.outcome.price == approx(cold.price, abs=1e-5)
        assert warm.outcome.output_mw == approx(cold.output_mw, abs=1e-5)


@engines
@pytest.mark.parametrize("hair_mm3", [1e-9, 1e-6])
def test_a_week_can_start_a_hair_outside_its_lake(engine, hair_mm3):
    """With no inflow, an empty lake leaves two weeks' load to plant at $50, and a full one half."""
    problem = one_lake(150, 0, 150, (50, 50), [(0,)] * 2)
    policy = sddp.train(problem, 3, engine=engine).policy
    opening = np.array([[-hair_mm3], [150 * UNIT_MM3 + hair_mm3]])
    run = sddp.simulate(problem, policy, np.zeros((2, 2, 1)), opening_mm3=opening, engine=engine)
    assert run.total_cost == approx([15_000, 7500], abs=0.05)


@engines
def test_the_clock_carries_on_from_a_hair_outside_its_limits(tmp_path, engine):
    """The lake is just below empty, and a plant that cannot ramp is just above its capacity."""
    plants = """name,firm,node,capacity_mw,cost,lake,ramp_down_mw_per_hour
        Dam,A,N,100,1,Lake,
        Base,B,N,100,10,,0
        Mid,C,N,100,50,,"""
    toml = '[agents]\ndefault = "marginal-cost"\n[hydro]\nopening_gwh = 0'
    lakes = "name,capacity_gwh\nLake,1"
    path = folder(tmp_path, toml, plants=plants, lakes=lakes, inflows=inflows(0))
    market, events = simulate(path, 1, SHORT | {"engine": engine})[0], []
    market.stores.lakes.water = Water(np.array([-1e-6]), market.water.inflow_mw)
    market.output_mw = np.array([-1e-6, 100 + 1e-6, 50])
    advance(market, market.minute + 65, observe=events.append)
    cleared = of_type(events, Cleared)
    assert {event.kind for event in cleared} == {"long", "short", "dispatch"}
    for event in cleared:
        assert np.abs(event.outcome.output_mw - [0, 100, 50]).max() < 1e-6
        assert (event.outcome.price == 50).all()


@engines
def test_cuts_survive_saving_twice_and_meet_inflows_that_they_never_saw(tmp_path, engine):
    trained = sddp.train(THREE_WEEKS, 30, engine=engine).policy
    write_cuts(tmp_path / "first", trained, {"note": "kept"})
    loaded = read_saved(tmp_path / "first")
    write_cuts(tmp_path / "second", loaded.policy, loaded.about)
    first, second = (tmp_path / name / "policy.json" for name in ("first", "second"))
    assert first.read_bytes() == second.read_bytes()
    policy = read_saved(second).policy
    for ours, theirs in zip(policy.cuts, trained.cuts, strict=True):
        assert np.array_equal(ours.intercept, theirs.intercept)
        assert np.array_equal(ours.slope, theirs.slope)
    # It knows inflows of 0, 50 and 100. At $50 it keeps the lake full, so buys 150 - 20. At $100 it
    # keeps at most 150, which with 200 coming in leaves nothing to buy. Nor does 160 at the end.
    unseen = np.array([[[20.0], [200], [160]]])
    run = sddp.simulate(THREE_WEEKS, policy, unseen, engine=engine)
    assert run.cost[0] == approx([130 * 50, 0, 0], abs=1e-6)


def test_the_manual_names_a_real_test_for_each_behaviour():
    here = Path(__file__).parent
    page = (here.parent / "docs" / "validation.md").read_text("utf-8")
    rows = re.findall(r"^\| (\d+) \|.*?\| (`\w+::.*)", page, re.M)
    assert [int(number) for number, _ in rows] == list(range(1, 18))
    for file, name in re.findall(r"`(\w+)::(\w+)`", str(rows)):
        assert f"def test_{name}(" in (here / f"test_{file}.py").read_text("utf-8")
