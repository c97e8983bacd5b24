"""Firms with contracts can be split, and compared with a benchmark that has none."""

import pandas as pd
import pytest
from folders import folder

import marketsim
from marketsim import InputError

PLANTS = """name,firm,node,capacity_mw,cost
Base,A,N,100,10
Mid,A,N,300,50
Peak,C,N,100,200
"""
# Load is 150 MW and the price is $50, so each MW that is sold at $60 gains $240 in a day.
RETAIL = {
    "engine": "highs",
    "rules.long_periods": 0,
    "rules.short_periods": 0,
    "rules.dispatch_every": "30min",
    "contracts.homes": {"seller": "A", "load_share": 0.8, "price": 60},
}
BREAK_UP = {"structure.split.X": ["Base"], "structure.split.Y": ["Mid"]}


def run(path, settings, **options):
    return marketsim.run(folder(path, plants=PLANTS), settings=RETAIL | settings, **options)


def gains(results):
    return results.firms.set_index("firm").contracts.to_dict()


def test_a_firm_that_is_split_keeps_its_contracts_and_a_note_says_so(tmp_path):
    results = run(tmp_path, {"structure.split.Y": ["Mid"]})
    assert gains(results) == pytest.approx({"A": 120 * 240, "Y": 0, "C": 0})
    assert results.summary["notes"][0].startswith("A keeps all its contracts")


def test_the_heirs_of_a_firm_share_its_contracts_by_capacity(tmp_path):
    hedge = {"contracts.hedge": {"seller": "C", "buyer": "A", "node": "N", "mw": 40, "price": 60}}
    results = run(tmp_path, BREAK_UP | hedge)
    assert gains(results) == pytest.approx({"X": 20 * 240, "Y": 60 * 240, "C": 40 * 240})
    assert results.summary["notes"] == ["A's contracts are shared by capacity among X, Y."]


def test_a_share_of_capacity_is_not_inherited(tmp_path):
    cover = {"contracts.cover": {"seller": "A", "capacity_share": 0.1, "price": 60}}
    with pytest.raises(InputError, match=r"contracts\.cover\.seller: unknown firm 'A'"):
        run(tmp_path, BREAK_UP | cover)


@pytest.mark.slow
def test_a_market_at_cost_has_the_benchmarks_rent_before_contracts(tmp_path):
    market = run(tmp_path, {}, out=tmp_path / "market", report=False)
    best = marketsim.benchmark(
        market.folder / "scenario", market=market.folder, out=tmp_path / "best"
    )
    difference = pd.read_csv(best.folder / "comparison.csv", index_col="measure").difference
    assert difference["Rent, $m"] == difference["Contracts of A, $m"] == 120 * 240 / 1e6
    assert difference["Rent before contracts, $m"] == 0
    assert "extra rent before contracts" in (best.folder / "report.html").read_text("utf-8")
