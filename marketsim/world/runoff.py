"""A lake's drawn inflow on each day, as a multiple of its mean for the month.

    factor = base_flow + (1 - base_flow) exp(x - variance of x / 2)

where x is normal, and is the sum of a fast part, for storms, and a slow one, for wet and dry
seasons. Each part is a weighted sum of the nation's rain, the region's, and the lake's own.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from marketsim.system.assets import Lake
from marketsim.system.values import Floats
from marketsim.world.streams import BLOCK, Noise


class Part(NamedTuple):
    prefix: str  # of its streams' names
    days: float  # its time constant
    sigma: float  # its standard deviation, by the day


class Runoff:
    def __init__(self, lake: Lake, seed: int) -> None:
        self._base_flow = lake.base_flow
        shared = lake.regional_correlation**2 + lake.national_correlation**2
        weights = {
            f"rain/{lake.region}": lake.regional_correlation,
            f"inflow/{lake.name}": (1 - shared) ** 0.5,
        }
        if lake.national_correlation:
            weights["national rain"] = lake.national_correlation
        self._weights = list(weights.values())
        self._parts = [
            (part.sigma, Noise(seed, {part.prefix + name: part.days for name in weights}))
            for part in parts_of(lake)
        ]

    def block(self, number: int) -> Floats:
        """The factor on each day of a block of days."""
        exponent = np.zeros(BLOCK)
        for sigma, noise in self._parts:
            rains = noise.blocks(number).values()
            anomaly = sum(weight * rain for weight, rain in zip(self._weights, rains, strict=True))
            exponent += sigma * anomaly - sigma**2 / 2
        return self._base_flow + (1 - self._base_flow) * np.exp(exponent)


def parts_of(lake: Lake) -> list[Part]:
    """The parts that together give the lake's weekly spread and weekly autocorrelation.

    weekly autocorrelation = (1 - slow_share) x the fast part's + slow_share x the slow part's
    """
    weekly_sigma = _sigma_above_base(lake.inflow_sigma, lake.base_flow)
    from_slow = lake.slow_share * _weekly_autocorrelation(lake.slow_days)
    fast_share = 1 - lake.slow_share
    fast_days = _persistence_days((lake.weekly_autocorrelation - from_slow) / fast_share)
    parts = []
    for prefix, days, share in (
        ("", fast_days, fast_share),
        ("slow/", lake.slow_days, lake.slow_share),
    ):
        if share:
            # The lakes' statistics describe weekly means, which vary less than days do.
            sigma = weekly_sigma * math.sqrt(share) / math.sqrt(_weekly_covariance(days, 0))
            parts.append(Part(prefix, days, sigma))
    return parts


@cache
def _sigma_above_base(inflow_sigma: float, base_flow: float) -> float:
    """The spread of log inflow above the base flow that gives the whole this spread."""
    if not (base_flow and inflow_sigma):
        return inflow_sigma
    normal, weights = np.polynomial.hermite_e.hermegauss(40)

    def gap(sigma: float) -> float:
        logs = np.log(base_flow + (1 - base_flow) * np.exp(sigma * normal - sigma**2 / 2))
        mean = np.average(logs, weights=weights)
        return math.sqrt(np.average((logs - mean) ** 2, weights=weights)) - inflow_sigma

    return float(brentq(gap, inflow_sigma / 2, 1.6))


@cache
def _weekly_covariance(days: float, weeks_apart: int) -> float:
    lags = np.abs(np.subtract.outer(np.arange(7), np.arange(7)) + 7 * weeks_apart)
    return float(np.exp(-lags / days).mean())


def _weekly_autocorrelation(days: float) -> float:
    return _weekly_covariance(days, 1) / _weekly_covariance(days, 0)


@cache
def _persistence_days(weekly_autocorrelation: float) -> float:
    """The time constant of a daily series whose weekly means have this autocorrelation."""

    def gap(days: float) -> float:
        return _weekly_autocorrelation(days) - weekly_autocorrelation

    return 0.1 if gap(0.1) >= 0 else float(brentq(gap, 0.1, 1000))
