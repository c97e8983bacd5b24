"""River chains: lakes and junctions, joined by power stations, rivers and canals.

Flow is in cumecs, and storage in Mm³ above the bottom of a lake's normal range.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marketsim.system.values import Floats, Ints

SEA = -1
MM3_A_CUMEC_HOUR = 0.0036
MWH_A_MM3 = 1 / MM3_A_CUMEC_HOUR  # through 1 MW per cumec


@dataclass(frozen=True)
class Arc:
    """A river, canal or spillway. Its limits are soft, at prices in $ per cumec-hour."""

    source: int
    target: int  # or SEA
    least_cumecs: float = 0
    most_cumecs: float = math.inf
    under_price: float = 0
    over_price: float = 0


@dataclass(frozen=True)
class Station:
    """Turbines between two places. Their spillway is one of the arcs."""

    name: str
    source: int
    target: int
    mw_per_cumec: float


@dataclass(frozen=True)
class Rivers:
    places: tuple[str, ...]  # the reservoirs first, in the order that cuts have them
    reservoirs: int  # how many
    stations: tuple[Station, ...]
    arcs: tuple[Arc, ...]
    mw_per_cumec: Floats  # by place: the specific power of its water, on its way to the sea

    @cached_property
    def mwh_per_mm3(self) -> Floats:
        return self.mw_per_cumec * MWH_A_MM3

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """Each arc's least and most cumecs."""
        pairs = np.array([(a.least_cumecs, a.most_cumecs) for a in self.arcs], float).reshape(-1, 2)
        return pairs[:, 0].copy(), pairs[:, 1].copy()

    @cached_property
    def station_power(self) -> Floats:
        return np.array([station.mw_per_cumec for station in self.stations], dtype=float)


def ends(links: tuple[Arc, ...] | tuple[Station, ...]) -> tuple[Ints, Ints]:
    pairs = np.array([(link.source, link.target) for link in links], np.intp).reshape(-1, 2)
    return pairs[:, 0], pairs[:, 1]
