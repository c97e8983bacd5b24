"""The HVDC link's poles, and the reserve that its flow needs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_limits import ALWAYS, line, reserves, two_nodes

import marketsim
from marketsim.formats.scenario.folder import load_scenario

COVERED = {"rules.reserve": True, "reserve.hvdc_cover_mw": 100}
slow = pytest.mark.slow


def link_run(out_mw, poles=2, engine="highs", ends="AB", others=()):
    """B needs 200 MW, and saves $40 on each that it imports. It has 30 MW of reserve at $3."""
    lines = [line("Link", 180, ends, kind="DC", poles=poles), *others]
    outages = [dict(line="Link", mw=out_mw, **ALWAYS)] if out_mw else []
    offers = reserves(30, Dear=3)
    settings = COVERED | {"engine": engine}
    return marketsim.run(two_nodes(lines, settings, outages=outages, reserves=offers))


@slow
@pytest.mark.parametrize("engine", ["highs", "compiled"])
@pytest.mark.parametrize(
    ("poles", "out_mw", "flow_mw"),
    [
        (2, 0, 130),  # all the cover, and the reserve
        (2, 90, 30),  # one pole: the whole transfer is at risk
        (2, 45, 80),  # half a pole, and so half the cover
        (2, 170, 10),  # the rating binds first
        (2, 180, 0),
        (3, 60, 80),  # one of the two poles that gave cover
        (1, 60, 120),  # a link without poles keeps its cover
    ],
)
def test_imports_are_held_to_the_cover_that_is_left_and_the_reserve(engine, poles, out_mw, flow_mw):
    run = link_run(out_mw, poles, engine)
    assert_allclose(run.table("flows").flow_mw, flow_mw, atol=1e-6)


@slow
@pytest.mark.parametrize("engine", ["highs", "cvxpy"])
def test_reserve_on_one_pole_is_priced_at_the_gap_between_the_islands(engine):
    run = link_run(90, engine=engine, ends="BA")
    assert_allclose(run.table("flows").flow_mw, -30, atol=1e-4)
    north = run.table("reserve_prices", island="B")
    assert_allclose(north.fast + north.sustained, 50 - 10, atol=1e-3)


@slow
def test_a_link_that_is_wholly_out_takes_no_cover_from_another():
    run = link_run(180, others=[line("Other", 180, kind="DC")])
    assert_allclose(run.table("flows", line="Other").flow_mw, 130)


@pytest.mark.parametrize(("poles", "ratings"), [(1, {0, 1}), (2, {0, 0.5, 1})])
def test_a_breakdown_takes_one_pole(poles, ratings):
    link = line("Link", 180, kind="DC", poles=poles, outages_a_year=500, repair_hours=10)
    world = load_scenario(two_nodes([link])).world()
    seen = np.concatenate([each.rating for each in world.half_hours(950_000, 1000)])
    assert set(seen.ravel()) == ratings


def test_an_ac_line_has_no_poles():
    with pytest.raises(marketsim.InputError, match="only a DC link has poles"):
        load_scenario(two_nodes([line("Tie", 180, poles=2)]))


def test_nz19s_link_loses_what_the_meters_say(data):
    metered = pd.read_csv(data("history/metering/202411_HVDC_flows.csv"))
    kwh = metered.set_index(["POC", "Flow_Direction"]).sort_index().filter(regex="^TP")
    sent_mw = kwh.loc["BEN2201", "X"].to_numpy() / 500
    received_mw = kwh.loc["HAY2201", "I"].to_numpy() / 500
    high = sent_mw > 600
    flow_mw = (sent_mw + received_mw)[high] / 2
    link = load_scenario("nz19").system.network.lines[-1]
    lost_mw = link.loss_coefficient * flow_mw**2
    assert lost_mw.mean() == pytest.approx((sent_mw - received_mw)[high].mean(), rel=0.1)


@slow
def test_reserve_holds_nz19s_link_near_450_mw_on_one_pole(data):
    """February 2020 was wet in the south, and real flows seldom passed that."""
    settings = {"rules.long_periods": 12, "rules.short_periods": 0, "rules.dispatch_every": "30min"}
    history = [data("emi"), data("history")]
    run = marketsim.run("nz19", start="2020-02-10", days=1, history=history, settings=settings)
    link = run.table("flows", line="TWZ-HAY")
    assert 300 < link.flow_mw.max() < 500
    assert not link.at_limit.any()
