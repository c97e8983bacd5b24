"""Water's value follows the cost of gas and coal, wherever it is asked for."""

import pytest
from folders import folder
from pytest import approx

import marketsim
from marketsim.system.water import fuel_factor

# The least costs on gas and coal are $450 and $200, so the index is $300.
TABLES = {
    "plants": """name,firm,node,fuel,capacity_mw,cost,lake
        Dam,A,N,hydro,200,10,Lake
        Cycle,B,N,gas,100,450,
        Peaker,B,N,gas,100,900,
        Boiler,C,N,coal,100,200,""",
    "lakes": "name,capacity_gwh\nLake,4000",
    "inflows": "lake,month,mw\n" + "".join(f"Lake,{m},30\n" for m in range(1, 13)),
}
TOML = """
[agents]
default = "water-value"
cost = "water-value"
[strategies.water-value]
winter = [0, 0, 20]
markup = 5
fuel_power = 2
fuel_reference = 150
"""
QUICK = {"engine": "highs", "rules.long_periods": 0, "rules.short_periods": 0}


def test_the_factor_by_hand():
    assert fuel_factor({"gas": 450, "coal": 200, "diesel": 9}, 2, 150) == approx(4)
    assert fuel_factor({"gas": 50}, 1, 100) == approx(0.5)
    assert fuel_factor({"gas": -5, "coal": 100}, 1, 100) == approx(0.1)
    assert fuel_factor({"hydro": 2}, 1, 100) == 1


@pytest.mark.slow
def test_a_hydro_firm_follows_a_change_in_other_firms_costs(tmp_path):
    cost = "trading_date,Cycle\n2024-06-30,450\n2024-07-01,450\n2024-07-02,112.5\n2024-07-03,112.5"
    path = folder(tmp_path, TOML + '[series]\ncost = "cost.csv"', cost=cost, **TABLES)
    price = marketsim.run(path, days=2, settings=QUICK).prices.price
    assert (price.iloc[0], price.iloc[-1]) == approx((10 + 20 * 4 + 5, 10 + 20 + 5))


@pytest.mark.slow
def test_the_game_values_water_alike(tmp_path):
    path = folder(tmp_path, TOML + '[strategies.roth-erev]\nbase = "water-value"', **TABLES)
    played = marketsim.learn(path, periods=[1], games=1, rounds=100, workers=1)
    assert played.summary["price_at_cost"] == approx(10 + 20 * 4 + 5)
