"""A scenario's rivers, with the plant that each station belongs to and the lakes that feed them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marketsim.system.calendar import PERIOD_MINUTES, label, minute_of_day
from marketsim.system.rivers import Rivers
from marketsim.system.values import Floats, Ints

FLOW_PENALTY = 7000  # $ per cumec-hour: Guan and Philpott's $1,000/MWh at 7 MW per cumec


@dataclass(frozen=True)
class Catchments:
    """A lake of the scenario is a whole river system. One with no chain is a single reservoir."""

    rivers: Rivers
    lake: Ints  # by place
    capacity_mm3: Floats  # by place; 0 at a junction
    cumecs_per_mw: Floats  # by place: its inflow for each MW of its lake's
    plant: Ints  # by station
    share: Floats  # by station, of its plant's capacity
    limits_cumecs: Floats  # (month, half hour of the day, least or most, arc)

    @property
    def reservoirs(self) -> tuple[str, ...]:
        return self.rivers.places[: self.rivers.reservoirs]

    @cached_property
    def stores(self) -> Ints:
        """The reservoirs, and then the head ponds."""
        return np.flatnonzero(self.capacity_mm3 > 0)

    @cached_property
    def half_ponds_mm3(self) -> Floats:
        """By place: where head ponds start, and 0 elsewhere."""
        return self.capacity_mm3 / 2 * (np.arange(len(self.lake)) >= self.rivers.reservoirs)

    @cached_property
    def mwh_by_lake(self) -> Floats:
        """(place, lake): what a Mm³ there adds to each lake's energy."""
        lakes = np.arange(self.lake.max(initial=-1) + 1)
        return np.asarray(self.rivers.mwh_per_mm3[:, None] * (self.lake[:, None] == lakes))

    def inflow_cumecs(self, inflow_mw: Floats) -> Floats:
        """From (..., lake) to (..., place)."""
        return inflow_mw[..., self.lake] * self.cumecs_per_mw

    def stored_mwh(self, storage_mm3: Floats) -> Floats:
        """From (..., place) to (..., lake). Head ponds count for what they hold beyond half."""
        return (storage_mm3 - self.half_ponds_mm3) @ self.mwh_by_lake

    def spread_mm3(self, stored_mwh: Floats) -> Floats:
        """By place, with each lake's reservoirs equally full and the head ponds half full."""
        full = self.capacity_mm3 - 2 * self.half_ponds_mm3
        share = np.minimum(stored_mwh / (full @ self.mwh_by_lake), 1.0)
        return np.asarray(full * share[self.lake] + self.half_ponds_mm3)

    def limits(self, period: int) -> Floats:
        """Each arc's least and most cumecs in a period."""
        month, half_hour = label(period)[0].month, minute_of_day(period) // PERIOD_MINUTES
        return np.asarray(self.limits_cumecs[month - 1, half_hour])

    def station_mw(self, available_mw: Floats) -> Floats:
        """From (..., plant) to (..., station)."""
        return available_mw[..., self.plant] * self.share
