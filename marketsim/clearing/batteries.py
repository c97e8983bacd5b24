"""Holds batteries to their charge and ramp rates in one auction, and turns twins' offers to bids.

A battery has one net output, which is its discharge less its charging. In each interval of h hours:

    last - ramp down * h <= net output <= last + ramp up * h
    -available MW <= net output <= available MW

It runs no harder, either way, than lets it ramp to rest before it is empty or full.

These are plain loops over one auction's arrays, so that the compiled engine can take them as they
are. `market/stores/batteries.py` calls them for any other engine.
"""

import math
from typing import NamedTuple

import numpy as np

from marketsim.system.values import Floats, Ints


class BatteryArrays(NamedTuple):
    """Arrays are by battery, unless they say otherwise."""

    plant: Ints
    twin: Ints  # the plant that does its buying
    node: Ints
    first_bid: Ints  # its twin has a bid for what ramping makes it take, then one for each band
    storage_mwh: Floats
    efficiency: Floats
    up_mw_per_hour: Floats
    down_mw_per_hour: Floats
    ramping_price: float  # $/MWh
    charge_mwh: Floats  # `carry_charge` changes it in place
    available_mw: Floats  # (auction, plant)

    @staticmethod
    def none() -> "BatteryArrays":
        """For a system that has no batteries."""
        no_places = np.zeros(0, np.intp)
        nothing = np.zeros(0)
        return BatteryArrays._make([*[no_places] * 4, *[nothing] * 4, 0.0, nothing, nothing[None]])


class Bands(NamedTuple):
    """One auction's `Stacks`: offers as (plant, band), or its bids."""

    mw: Floats
    price: Floats
    slope: Floats


def limit_batteries(
    batteries: BatteryArrays, t: int, hours: float, last_mw: Floats, offers: Bands, bids: Bands
) -> None:
    """Cut auction `t`'s offers and write its bids. `last_mw` is by plant: NaN if not known."""
    for k in range(len(batteries.plant)):
        plant = batteries.plant[k]
        twin = batteries.twin[k]
        charge_mwh = batteries.charge_mwh[k]
        up_mw = batteries.up_mw_per_hour[k] * hours
        down_mw = batteries.down_mw_per_hour[k] * hours
        net_mw = last_mw[plant] + last_mw[twin]
        lowest_mw = -math.inf
        highest_mw = math.inf
        if not math.isnan(net_mw):
            lowest_mw = net_mw - down_mw
            highest_mw = net_mw + up_mw

        out_mw = batteries.available_mw[t, plant]
        least_mw, most_mw = _range_mw(lowest_mw, out_mw, charge_mwh / hours, down_mw)
        if net_mw < 0:  # an engine ramps from the last discharge, and knows nothing of charging
            most_mw = _within(highest_mw, 0.0, most_mw)
        offered_mw = cut_to(offers.mw[plant], most_mw)
        offers.mw[plant, 0] += max(least_mw - offered_mw, 0.0)

        in_mw = min(out_mw, batteries.available_mw[t, twin])
        room_mw = (batteries.storage_mwh[k] - charge_mwh) / (batteries.efficiency[k] * hours)
        least_mw, most_mw = _range_mw(-highest_mw, in_mw, room_mw, up_mw)
        _bid(batteries, k, least_mw, _within(-lowest_mw, 0.0, most_mw), offers, bids)


def net_charging(
    batteries: BatteryArrays, bands: int, output_mw: Floats, bought_mw: Floats, load_mw: Floats
) -> None:
    """Move charging from load to the twins. What a battery would sell to itself cancels."""
    for k in range(len(batteries.plant)):
        first = batteries.first_bid[k]
        own_mw = bought_mw[first : first + 1 + bands]
        charging_mw = 0.0
        for mw in own_mw:
            charging_mw += mw
        load_mw[batteries.node[k]] -= charging_mw
        both_mw = min(charging_mw, output_mw[batteries.plant[k]])
        output_mw[batteries.plant[k]] -= both_mw
        output_mw[batteries.twin[k]] = both_mw - charging_mw
        cut_to(own_mw, charging_mw - both_mw)


def carry_charge(batteries: BatteryArrays, output_mw: Floats, hours: float) -> None:
    """Move the charge on by one interval's outputs. All losses are taken on the way in."""
    for k in range(len(batteries.plant)):
        stored_mw = -output_mw[batteries.twin[k]] * batteries.efficiency[k]
        charge_mwh = batteries.charge_mwh[k] + (stored_mw - output_mw[batteries.plant[k]]) * hours
        batteries.charge_mwh[k] = _within(charge_mwh, 0.0, batteries.storage_mwh[k])


def cut_to(band_mw: Floats, limit_mw: float) -> float:
    """Take all that is above a limit off one stack, last band first. Returns the MW left."""
    total_mw = 0.0
    for b in range(len(band_mw)):
        band_mw[b] = _within(limit_mw - total_mw, 0.0, band_mw[b])
        total_mw += band_mw[b]
    return total_mw


def _bid(
    batteries: BatteryArrays, k: int, least_mw: float, most_mw: float, offers: Bands, bids: Bands
) -> None:
    """Turn a twin's offer into bids, dearest first, after one for what it has to take."""
    twin = batteries.twin[k]
    bid = batteries.first_bid[k]
    bids.mw[bid] = least_mw
    bids.price[bid] = batteries.ramping_price
    dearer_mw = 0.0
    for b in range(offers.mw.shape[1] - 1, -1, -1):
        bid += 1
        mw = offers.mw[twin, b]
        forced_mw = _within(least_mw - dearer_mw, 0.0, mw)
        bids.mw[bid] = _within(most_mw - dearer_mw, 0.0, mw) - forced_mw
        bids.price[bid] = offers.price[twin, b] + offers.slope[twin, b] * mw / 2  # its mean
        offers.mw[twin, b] = 0.0
        dearer_mw += mw


def _range_mw(
    ramped_mw: float, available_mw: float, energy_mw: float, slowing_mw: float
) -> tuple[float, float]:
    """The least and most that a battery can run in one direction, in one interval.

    `ramped_mw` is the least that its ramp rate allows, and `energy_mw` would empty or fill it.
    An outage stops a battery at once, whatever its ramp rate.
    """
    least_mw = _within(ramped_mw, 0.0, min(available_mw, energy_mw))
    return least_mw, _within(_stoppable_mw(energy_mw, slowing_mw), least_mw, available_mw)


def _stoppable_mw(energy_mw: float, slowing_mw: float) -> float:
    """The most power P that can slow to rest, by d MW an interval, within the energy E.

    If that takes n intervals, P + (P - d) + ... = n * P - d * n * (n - 1) / 2 = E.
    """
    if slowing_mw <= 0:
        return 0.0
    d = _within(slowing_mw, 1e-12, energy_mw + 1)
    n = max(math.ceil((math.sqrt(1 + 8 * energy_mw / d) - 1) / 2), 1)
    return energy_mw / n + d * (n - 1) / 2


def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


HELPERS = (cut_to, _bid, _range_mw, _stoppable_mw, _within)  # what the functions above call
