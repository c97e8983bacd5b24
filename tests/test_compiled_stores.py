"""The compiled engine against HiGHS with reserve, line outages, low lakes and batteries."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from markets import ENGINES
from pytest import approx
from test_compiled import FAILED, assert_same, rough_days

from marketsim.clearing.auction import Auctions, Start, join
from marketsim.clearing.batteries import BatteryArrays
from marketsim.formats.scenario.folder import load_scenario
from marketsim.market.agent import Offers
from marketsim.market.clock import advance
from marketsim.market.events import Cleared
from marketsim.market.market import Market
from marketsim.system.offers import Stacks
from marketsim.world.demand import share_out

pytestmark = pytest.mark.slow
CELL = {"firm": "Nova", "node": "OTA", "fuel": "battery", "capacity_mw": 100, "storage_mwh": 120}
CELL |= {"efficiency": 0.85, "ramp_up_mw_per_hour": 150, "ramp_down_mw_per_hour": 240}
SETTINGS = {
    "rules.reserve": True,
    "rules.long_periods": 12,
    "rules.short_periods": 2,
    "rules.dispatch_every": "15min",
    "hydro.opening_gwh": 12,
    "agents.default": "marginal-cost",
    "structure.plants.Cell": CELL,
}


class Swinging:
    """Sells at any price for two hours, and then buys at any price for two."""

    def offer(self, view):
        selling = view.periods // 4 % 2 == 0
        price = np.where(selling, 0.0, 5000.0)[:, None, None] + np.array([[1, 2], [0, 0.5]])
        return Offers(np.full(price.shape, 50.0), price)


def clearings(folder, engine, spoil=False):
    market = Market(load_scenario(folder, SETTINGS | {"engine": engine}), {"Cell": Swinging()})
    if spoil:  # pivots then disagree with the copy that the check reads
        market.engine.solver.matrix.value[::2] *= -3
    events = []
    advance(market, market.start + 5 * 60, observe=events.append)
    cleared = [event for event in events if isinstance(event, Cleared)]
    return market, join([c.auctions for c in cleared]), join([c.outcome for c in cleared])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The link loses some of its capacity, and later all of it, which parts the islands."""
    scenario = load_scenario("nz19-2008")
    folder = shutil.copytree(scenario.folder, tmp_path_factory.mktemp("stores") / "market")
    links = [line.name for line in scenario.system.network.lines if line.kind == "DC"]
    day = scenario.settings.run.start
    rows = [f"{links[0]},{day} 01:00,{day} 02:00,100"]
    rows += [f"{link},{day} 02:30,{day} 04:00," for link in links]
    (folder / "outages.csv").write_text("\n".join(["line,start,end,mw", *rows]))
    return folder


@pytest.fixture(scope="module")
def on_highs(folder):
    return clearings(folder, "highs")


@pytest.mark.parametrize("spoil", [False, True], ids=["compiled", "handed over"])
def test_low_lakes_and_a_battery_clear_as_when_stepped_through(folder, on_highs, spoil):
    _, their_auctions, theirs = on_highs
    market, auctions, ours = clearings(folder, "compiled", spoil)
    assert bool(market.engine.handed_over[FAILED]) == spoil
    assert_same(ours, theirs)
    assert ours.reserve.price == approx(theirs.reserve.price, abs=1e-4)
    assert ours.reserve.mw == approx(theirs.reserve.mw, abs=1e-4)
    assert auctions.offers.mw == approx(their_auctions.offers.mw, abs=1e-4)
    assert auctions.bids.mw == approx(their_auctions.bids.mw, abs=1e-4)

    link_rating = auctions.rating[:, market.system.network.is_dc]
    assert len(np.unique(link_rating)) == 3
    assert not link_rating.any(axis=1).all()
    fleet = market.system.fleet
    offered_mw = auctions.offers.mw.sum(axis=2)[:, fleet.lake >= 0]
    assert (offered_mw < fleet.capacity_mw[fleet.lake >= 0] / 2).mean() > 0.05
    net_mw = ours.output_mw[:, fleet.batteries].sum(axis=1)
    assert net_mw.min() < -50 < 50 < net_mw.max()


def test_reserve_ties_and_outages_clear_as_in_the_general_engine():
    system = load_scenario("nz19-2008", {"rules.reserve": True}).system
    _, auctions = rough_days(60, False, seed=2)
    ours, theirs = (ENGINES[e](system, 3).clear(auctions, Start()) for e in ("compiled", "fast"))
    assert_same(ours, theirs)
    assert ours.reserve.price == approx(theirs.reserve.price, abs=1e-4)
    assert ours.reserve.mw == approx(theirs.reserve.mw, abs=1e-4)


def test_kept_numbers_follow_the_links_rating():
    system = load_scenario("nz19", {"rules.reserve": True}).system
    offers = Stacks.empty(6, len(system.plants), 1)
    offers.mw[..., 0] = system.fleet.capacity_mw
    offers.price[..., 0] = system.fleet.cost + np.arange(len(system.plants))
    demand_mw = share_out(system.network, np.full(6, 5500.0), 4590)
    engine = ENGINES["compiled"](system, 1)
    for link in ([1] * 6, [1, 1, 0.5, 0.5, 1, 0.3], [0.5] * 6, [0.3, 1, 1, 1, 1, 1]):
        auctions = Auctions.of(system, demand_mw, offers)
        auctions.rating[:, system.network.is_dc] = np.array(link)[:, None]
        ours = engine.clear(auctions, Start())
        theirs = ENGINES["fast"](system, 1).clear(auctions, Start())
        assert_same(ours, theirs)
        assert ours.reserve.price == approx(theirs.reserve.price, abs=1e-4)
    assert ours.objective[0] > ours.objective[1] + 1000


def test_offers_that_cannot_be_cut_in_place_are_refused():
    system, auctions = rough_days(2, False)
    offers = replace(auctions.offers, mw=np.asfortranarray(auctions.offers.mw))
    engine = ENGINES["compiled"](system, 3)
    with pytest.raises(ValueError, match="in place"):
        engine.clear_within(replace(auctions, offers=offers), Start(), BatteryArrays.none())
