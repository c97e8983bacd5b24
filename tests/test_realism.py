"""The statistics of how lively a market is, against cases worked by hand."""

import math

import numpy as np
import pandas as pd
import pytest
from history_files import DAY, load, stations, write, write_generation
from pytest import approx

import marketsim
from marketsim.formats.results import pairs
from marketsim.market.clock import advance
from marketsim.market.market import Market
from marketsim.studies.realism.beside import Beside
from marketsim.studies.realism.stacks import steepness
from marketsim.studies.realism.statistics import (
    LABELS,
    daily_prices,
    half_hourly_prices,
    running,
    statistics,
    statistics_of,
)
from marketsim.studies.realism.trace import Tracer

NAN = np.nan


def test_daily_prices_skip_a_missing_day_and_count_a_low_price_as_a_dollar():
    found = daily_prices(pd.Series([0.01, 2, 6, NAN, 600, 2400]))
    assert found == approx(
        {
            "mean": 3008.01 / 5,
            "days_under_10": 3,
            "days_over_500": 2,
            "day_to_day_move_percent": 100 * math.log(3),  # the median of ln 2, ln 3 and ln 4
        }
    )


def test_no_half_hourly_move_spans_midnight_or_a_gap():
    index = pd.MultiIndex.from_product([[1, 2], [1, 2, 3, 4]], names=[pairs.DAY, pairs.PERIOD])
    found = half_hourly_prices(pd.Series([4, 4, 16, 16, 100, NAN, 100, 1300], index))
    mean = 1540 / 7
    assert found == approx(
        {
            "half_hourly_move_percent": 100 * (0 + 12 + 0 + 1200) / 4 / mean,
            "within_day_spread_percent": 100 * (6 + 400 * 2**0.5) / 2 / mean,
            "periods_under_5_percent": 100 * 2 / 7,
            "periods_over_twice_median_percent": 100 / 7,
            "highest": 1300,
            "periods_over_1000": 1,
        }
    )


def test_a_start_is_a_rise_through_20_mw():
    found = running(pd.Series([100, NAN, 100, 20, 100, *[0] * 48, 100, 100]))
    assert (found["starts"], found["starts_after_a_day_off"], found["low_output_mw"]) == (2, 1, 100)


def test_steepness_of_steps_in_any_order():
    mw = np.array([[300, 1000, 150, 0, 100, 250, 70], [0] * 7], float)
    price = np.array([[300, 1, 100, 110, 85, 150, 1000]] * 2, float)
    found = steepness(mw, price, np.zeros_like(mw), np.array([100.0, 100.0]))
    # 1,250 MW is at or below the price, so the steps reach 1,050, 1,450 and 1,750 MW.
    assert found[0] == approx([1000, 250, 0.85, 1.5, 3, 70])
    assert np.isnan(found[1]).all()


def test_steepness_of_a_slope_is_right_to_within_a_slice():
    found = steepness(np.array([[1000.0]]), np.zeros((1, 1)), np.array([[0.2]]), np.array([100.0]))
    assert found[0] == approx([0, 200, 0.5, 1.3, 1.9, 0])  # exactly: 5, 200, 0.6, 1.4, 2 and 0


@pytest.mark.slow
def test_events_and_results_on_disk_agree_and_have_the_real_figures(tmp_path, monkeypatch):
    two_runs = np.tile([0] * 12 + [200] * 12, 2)
    write_generation(tmp_path, stations(huntly_1_4=two_runs, huntly_e3p=300))
    rows = [f"{DAY},{p},OTA2201,{100 + 50 * (p % 2)}" for p in range(1, 49)]
    rows += [f"{DAY},{p},BEN2201,100" for p in range(1, 49)]
    write(tmp_path / "prices.csv", "trading_date,trading_period,node,price", *rows)
    quick = {"engine": "highs", "rules.long_periods": 0, "rules.short_periods": 0}
    quick["rules.dispatch_every"] = "30min"
    scenario = load(tmp_path, **quick)
    market, tracer = Market(scenario), Tracer(scenario)
    advance(market, market.end, observe=tracer)
    from_events = statistics(Beside(tracer.trace(), scenario))

    results = marketsim.run("nz19", start=DAY, days=1, history=tmp_path, settings=quick)
    monkeypatch.setattr(pairs, "BATCH_ROWS", 1000)  # so that pieces end within periods
    pd.testing.assert_frame_equal(statistics_of(results.folder), from_events, rtol=1e-6)
    assert set(from_events["statistic"]) == set(LABELS)
    real = from_events.set_index(["subject", "statistic"])["real"]
    assert real["Huntly 1 + Huntly 2 + Huntly 4", "starts"] == 2
    assert real["Huntly 5", "gwh"] == approx(7.2)
    assert real["Thermal plant", "gwh"] == approx(7.2 + 2.4 + 5 * 0.24)
    assert real["Daily prices at OTA and TWZ", "days_apart"] == 1
    assert real["Half-hourly price at OTA", "half_hourly_move_percent"] == approx(40)
    assert np.isnan(real["Huntly 2", "starts"])
