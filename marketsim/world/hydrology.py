"""What is published about the lakes beside their levels: what is usual, and the recent inflow."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from marketsim.system.calendar import PERIOD_MINUTES, label, midnight
from marketsim.system.values import Floats
from marketsim.world.inflows import Inflows
from marketsim.world.inputs import Inputs
from marketsim.world.series import Seasonal

RECENT_DAYS = 28
FADING_DAYS = 7  # a day's weight in the recent inflow falls by a factor of e in this time
DAYS_AHEAD = (30, 60, 90)


@dataclass(frozen=True)
class Season:
    """Each array is by lake, and holds for one trading day."""

    usual_mwh: Floats  # in store on this date
    usual_rise_mwh: Floats  # from that to its highest in the next 90 days
    mean_inflow_mw: Floats  # over a whole year
    recent_inflow_mw: Floats  # a mean of the last four weeks, in which the latest days count most
    usual_inflow_mw: Floats  # for those same days


NO_SEASON = Season(*np.zeros((5, 0)))


class Hydrology:
    def __init__(self, inputs: Inputs, inflows: Inflows) -> None:
        self._inflows = inflows
        self._usual_mwh = Seasonal(_usual_mwh(inputs))
        self._usual_inflow_mw = Seasonal(inputs.seasons.inflow_mw)
        self._daily_mw: dict[date, Floats] = {}
        self._latest: tuple[range, Season] | None = None  # and the minutes for which it holds

    def at(self, minute: int) -> Season:
        """It reads no inflow later than that of the day's first period."""
        if self._latest is None or minute not in self._latest[0]:
            day = label(minute // PERIOD_MINUTES)[0]
            self._latest = range(midnight(day), midnight(day + timedelta(1))), self._on(day)
        return self._latest[1]

    def _on(self, day: date) -> Season:
        days = [day - timedelta(age) for age in range(RECENT_DAYS)]
        known = self._daily_mw
        self._daily_mw = {each: known[each] if each in known else self._mw(each) for each in days}
        weights = np.exp(-np.arange(RECENT_DAYS) / FADING_DAYS)
        usual_mwh = self._usual_mwh.now(midnight(day))
        ahead_mwh = [self._usual_mwh.now(midnight(day + timedelta(n))) for n in DAYS_AHEAD]
        season = Season(
            usual_mwh=usual_mwh,
            usual_rise_mwh=np.maximum(np.max(ahead_mwh, axis=0) - usual_mwh, 0.0),
            mean_inflow_mw=self._usual_inflow_mw.by_month.mean(axis=0),
            recent_inflow_mw=weights @ np.array(list(self._daily_mw.values())) / weights.sum(),
            usual_inflow_mw=self._usual_inflow_mw.now(midnight(day - timedelta(FADING_DAYS))),
        )
        for array in vars(season).values():
            array.setflags(write=False)
        return season

    def _mw(self, day: date) -> Floats:
        return self._inflows.mw(midnight(day) // PERIOD_MINUTES)


def _usual_mwh(inputs: Inputs) -> Floats:
    """(month, lake). One with no figures is as full as the nation's usually are, or half full."""
    seasons = inputs.seasons
    capacity_mwh = inputs.system.lake_capacity_mwh
    share = np.full(12, 0.5)
    if seasons.storage_mean_gwh is not None:
        share = 1000 * seasons.storage_mean_gwh / (capacity_mwh.sum() or 1)
    usual_mwh = np.outer(share, capacity_mwh)
    if seasons.lake_storage_gwh is None:
        return usual_mwh
    return np.where(np.isnan(seasons.lake_storage_gwh), usual_mwh, 1000 * seasons.lake_storage_gwh)
