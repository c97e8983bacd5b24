"""True wind and sunshine, and so what each plant could generate."""

import math
from functools import cache, lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from marketsim.system.assets import System
from marketsim.system.calendar import STEPS_A_DAY
from marketsim.system.values import Floats, Ints
from marketsim.world.inputs import Inputs, WindSettings
from marketsim.world.series import Constant, Drawn, Layered
from marketsim.world.streams import Noise

# Metered wind is strongest in early November, and at about 5 pm.
WINDIEST_DAY_OF_YEAR = 311
WINDIEST_HOUR_UTC = 4.5
# Assumed: a tracking array near the Bay of Plenty, under cloud that lasts about half a day.
LATITUDE, LONGITUDE, TRACKING = -37.5, 175.5, 0.5
CLOUD_STEPS, CLOUD_SHARED, CLOUD_SPREAD = 12 * 12, 0.6, 0.9


def clear_sky(steps: Floats) -> Floats:
    """Output under a clear sky as a share of capacity, at 5-minute steps since 1970."""
    days = (steps + 0.5) / STEPS_A_DAY
    tilt = math.radians(-23.44) * np.cos(2 * np.pi * (days + 10) / 365.2422)
    hour_angle = 2 * np.pi * (days + LONGITUDE / 360 - 0.5)
    latitude = math.radians(LATITUDE)
    height = math.sin(latitude) * np.sin(tilt) + math.cos(latitude) * np.cos(tilt) * np.cos(
        hour_angle
    )
    return np.asarray(np.maximum(height, 0) ** TRACKING)


@lru_cache(maxsize=64)
def _sun(day: int, count: int) -> Floats:
    return clear_sky(day * STEPS_A_DAY + np.arange(float(count * STEPS_A_DAY)))


@cache
def _mean_clear_sky() -> float:
    return float(clear_sky(np.arange(365.0 * STEPS_A_DAY)).mean())


def _windiness(wind: WindSettings, day: int, count: int) -> Floats | float:
    """The mean wind at each 5-minute step of some days, as a multiple of the year's."""
    if not (wind.seasonal_swing or wind.daily_swing):
        return 1.0
    days = day + np.arange(count * STEPS_A_DAY) / STEPS_A_DAY
    season = np.cos(2 * np.pi * (days - WINDIEST_DAY_OF_YEAR) / 365.2422)
    hour = np.cos(2 * np.pi * (days - WINDIEST_HOUR_UTC / 24))
    return np.asarray((1 + wind.seasonal_swing * season) * (1 + wind.daily_swing * hour))


@cache
def _smoother(steps: int, persistence_steps: float) -> Floats:
    """The weights of a moving mean, scaled so that a standard normal series stays one."""
    lags = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    return np.full(steps, 1 / math.sqrt(np.exp(-lags / persistence_steps).sum()))


def _share(mean: Floats | float, spread: float, anomaly: Floats) -> Floats:
    """Map a standard normal onto (0, 1) so that the result has the given mean."""
    return np.asarray(ndtr(ndtri(mean) * math.hypot(1, spread) + spread * anomaly))


class Weather(Drawn):
    """What each plant could generate, as a share of its capacity.

    Wind and sun are drawn. Other plant has its capacity factor, or else all of its capacity.
    """

    def __init__(self, system: System, wind: WindSettings, seed: int) -> None:
        self._wind = wind
        self._usual = np.array([plant.capacity_factor or 1.0 for plant in system.plants])
        self._farms = {p: plant for p, plant in enumerate(system.plants) if plant.intermittent}
        steps = {"wind": wind.persistence_hours * 12, "solar": CLOUD_STEPS}
        names: dict[str, dict[str, float]] = {"wind": {}, "solar": {}}
        for farm in self._farms.values():
            for name in (farm.fuel, f"{farm.fuel}/{farm.name}"):
                names[farm.fuel][name] = steps[farm.fuel]
        self._gusts = Noise(seed, names["wind"])
        self._cloud = Noise(seed, names["solar"])
        self._weights = _smoother(1 + round(wind.smoothing_hours * 12), steps["wind"])

    def days(self, day: int, count: int) -> Floats:
        shares = np.repeat(self._usual[:, None], count * STEPS_A_DAY, axis=1)
        noise = self._smoothed_gusts(day, count) | self._cloud.blocks(day, count)
        wind = self._wind
        windiness = _windiness(wind, day, count)
        for p, farm in self._farms.items():
            shared = wind.correlation if farm.fuel == "wind" else CLOUD_SHARED
            own = noise[f"{farm.fuel}/{farm.name}"]
            anomaly = shared**0.5 * noise[farm.fuel] + (1 - shared) ** 0.5 * own
            mean = farm.capacity_factor or 0.0
            if farm.fuel == "wind":
                of_peak = np.minimum(mean * windiness / wind.peak, 1)
                shares[p] = wind.peak * _share(of_peak, wind.spread, anomaly)
            else:
                clear = _share(mean / _mean_clear_sky(), CLOUD_SPREAD, anomaly)
                shares[p] = _sun(day, count) * clear
        return shares.T

    def _smoothed_gusts(self, day: int, count: int) -> dict[str, Floats]:
        earlier = len(self._weights) - 1
        if not earlier:
            return self._gusts.blocks(day, count)
        return {
            name: np.convolve(series[STEPS_A_DAY - earlier :], self._weights, "valid")
            for name, series in self._gusts.blocks(day - 1, count + 1).items()
        }


class Potential:
    """What each plant could generate if none of it were out, as a share of its capacity."""

    def __init__(self, inputs: Inputs, seed: int) -> None:
        fleet = inputs.system.fleet
        self._capacity_mw = np.maximum(fleet.capacity_mw, 1e-9)
        self._weather = Weather(inputs.system, inputs.wind, seed)
        self._built_mw = Layered(Constant(self._capacity_mw), fleet.names, inputs.of("capacity"))
        self._given_mw = Layered(Constant(self._capacity_mw), fleet.names, inputs.of("potential"))
        self.is_dated = bool(self._built_mw.records)
        self.is_recorded = bool(self._given_mw.records)

    def built(self, minutes: Ints) -> Floats:
        """The share of each plant that stands. Its capacity is the most that it has in the run."""
        return self._built_mw.at(minutes) / self._capacity_mw

    def recorded(self, minutes: Ints) -> Floats:
        """NaN where it is drawn."""
        return np.minimum(self._given_mw.recorded(minutes) / self._capacity_mw, 1.0)

    def at(self, minutes: Ints) -> Floats:
        share = self._weather.at(minutes)
        if self.is_dated:
            share *= self.built(minutes)
        if self.is_recorded:
            given = self.recorded(minutes)
            share = np.where(np.isnan(given), share, given)
        return share
