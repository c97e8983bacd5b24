"""True demand at each node, every 5 minutes."""

from functools import lru_cache

import numpy as np

from marketsim.system.calendar import (
    DAY_MINUTES,
    PERIOD_MINUTES,
    STEP_MINUTES,
    STEPS_A_DAY,
    local,
    month_of_year,
)
from marketsim.system.network import Network
from marketsim.system.values import Floats, Ints
from marketsim.world.holidays import days_off, summer_break
from marketsim.world.inputs import Inputs
from marketsim.world.series import Drawn, Given, Layered, Recorded, Sloped, around
from marketsim.world.streams import Noise

SUMMER = np.array([1, 1, 0.75, 0.5, 0.25, 0, 0, 0, 0.25, 0.5, 0.75, 1])
JITTER_STEPS, JITTER_SHARE = 3, 0.1


def share_out(network: Network, national_mw: Floats, mean_mw: float) -> Floats:
    """Split a national total among the nodes. Flat load takes no part in the swings."""
    flat = np.array([node.flat_mw for node in network.nodes])
    share = np.array([node.load_share for node in network.nodes])
    swing = np.maximum(share / (share.sum() or 1) * mean_mw - flat, 0)
    return np.asarray(flat + np.outer(national_mw - flat.sum(), swing / (swing.sum() or 1)))


@lru_cache(maxsize=400)
def _usual(day: int, daily_shape: bytes, demand_factor: bytes, holidays: bool) -> Floats:
    """A day's typical demand as a share of the year's mean, which is the same for every seed."""
    first, shapes = day * DAY_MINUTES, np.frombuffer(daily_shape).reshape(24, 2, 2)
    # The clocks change only on the hour.
    times = [local(minute) for minute in range(first, first + DAY_MINUTES, 60)]
    within = (np.arange(0, 60, STEP_MINUTES) + STEP_MINUTES / 2) / 60
    hour = np.add.outer([t.hour for t in times], within).ravel()
    off = [t.weekday() >= 5 or (holidays and t.date() in days_off(t.year)) for t in times]
    weekend = np.repeat(off, len(within))
    month = month_of_year(first) + np.arange(STEPS_A_DAY) / STEPS_A_DAY * 12 / 365.25
    shape = np.zeros(STEPS_A_DAY)
    for season, weight in enumerate((1 - around(SUMMER, month), around(SUMMER, month))):
        for kind, today in enumerate((~weekend, weekend)):
            shape += weight * today * around(shapes[:, season, kind], hour - 0.5)
    if holidays:
        shape *= np.repeat([summer_break(t.date()) for t in times], len(within))
    return shape * around(np.frombuffer(demand_factor), month)


class DrawnDemand(Drawn):
    """The usual demand for the hour and season, times a random factor whose mean is 1."""

    def __init__(self, inputs: Inputs, seed: int) -> None:
        self._inputs = inputs
        weather_steps = inputs.demand.persistence_days * STEPS_A_DAY
        self._noise = Noise(seed, {"demand/weather": weather_steps, "demand/jitter": JITTER_STEPS})

    def days(self, day: int, count: int) -> Floats:
        seasons = self._inputs.seasons
        settings = self._inputs.demand
        tables = seasons.daily_shape.tobytes(), seasons.demand_factor.tobytes()
        days = range(day, day + count)
        usual = np.concatenate([_usual(each, *tables, settings.holidays) for each in days])
        weather, jitter = self._noise.blocks(day, count).values()
        spread = settings.variability
        factor = usual * np.exp(spread * (weather + JITTER_SHARE * jitter) - spread**2 / 2)
        national_mw = settings.mean_mw * factor
        mw = share_out(self._inputs.system.network, national_mw, settings.mean_mw)
        for minute, network in self._inputs.networks:
            step = max(minute // STEP_MINUTES - day * STEPS_A_DAY, 0)
            mw[step:] = share_out(network, national_mw[step:], settings.mean_mw)
        return mw


class Demand:
    """MW by node: recorded or else drawn, then scaled, less what is met outside the market."""

    def __init__(self, inputs: Inputs, seed: int) -> None:
        self._network = inputs.system.network
        self._scale = inputs.demand.scale
        records = inputs.of("demand")
        if inputs.demand.smooth:
            records = [_smoothed(record) for record in records]
        self._gross = Layered(DrawnDemand(inputs, seed), list(self._network.index), records)

    def at(self, minutes: Ints) -> Floats:
        mw = self._gross.at(minutes)
        mw *= self._scale
        for n, node in enumerate(self._network.nodes):
            if node.contract_mw:
                mw[:, n] -= np.clip(mw[:, n], 0, node.contract_mw)
        return mw


def _smoothed(record: Recorded) -> Recorded:
    half_hourly = (np.diff(record.edges) == PERIOD_MINUTES).all()
    # A user's series means the same at any step, so each of its values holds as it is.
    if half_hourly and record.start % PERIOD_MINUTES == 0 and not isinstance(record, Given):
        return Sloped(**vars(record))
    return record
