"""A view that is narrowed to some plant is the one that a trader with only that plant is shown."""

import numpy as np
import pytest

from marketsim.formats.scenario.folder import load_scenario
from marketsim.market.clock import advance
from marketsim.market.market import Market
from marketsim.market.portion import Portion
from marketsim.market.traders import Trader
from marketsim.market.views import views

SETTINGS = {"engine": "highs", "rules.long_periods": 6, "rules.short_periods": 1}
ARRAYS = "available_mw price scheduled_mw cost must_run_mw sold_mw day_ahead_mw"


@pytest.mark.slow
def test_a_portion_shows_what_its_own_trader_would_see():
    market = Market(load_scenario("nz19", SETTINGS))
    advance(market, market.start + 60)
    firm = max(market.traders, key=lambda trader: len(trader.plants))
    some = np.array([1, 4, 5])
    alone = Trader(firm.firm, "", firm.agent, firm.plants[some], market.system, 0)
    alone.learn(firm.fleet.cost[None, some], firm.fleet.must_run_mw[None, some])
    whole, expected = views(market, [firm, alone])

    portion = Portion(some)
    found = portion.of(whole)
    assert found.plants.names == expected.plants.names
    for name in ARRAYS.split():
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)
    np.testing.assert_array_equal(found.standing.mw, expected.standing.mw)
    np.testing.assert_array_equal(found.earnings.profit, expected.earnings.profit)
    assert portion.of(whole).terms is found.terms
