"""The days on which New Zealand's demand is that of a weekend, or less."""

from datetime import date, timedelta
from functools import cache

import pandas as pd

# Demand on each day from 22 December to 8 January, as a share of what the season and kind of day
# would give. Rounded from the metering of 2017, 2020 and 2024.
BREAK_STARTS = (12, 22)
BREAK = (
    *(0.96, 0.94, 0.92, 0.88, 0.89, 0.92, 0.92, 0.92, 0.93, 0.93),
    *(0.92, 0.93, 0.89, 0.91, 0.92, 0.93, 0.96, 0.97),
)


def _monday_from(day: date) -> date:
    return day + timedelta(days=-day.weekday() % 7)


@cache
def days_off(year: int) -> frozenset[date]:
    """National holidays but for Matariki, and the days from Christmas to 2 January."""
    easter = (pd.Timestamp(year, 1, 1) + pd.offsets.Easter()).date()
    days = {easter - timedelta(days=2), easter + timedelta(days=1)}
    for day in (date(year, 2, 6), date(year, 4, 25)):  # Waitangi Day and Anzac Day
        days.add(_monday_from(day) if day.weekday() >= 5 else day)
    days.add(_monday_from(date(year, 6, 1)))  # the sovereign's birthday
    days.add(_monday_from(date(year, 10, 22)))  # Labour Day
    days.update(date(year, 12, day) for day in range(25, 32))
    days.update(date(year, 1, day) for day in (1, 2))
    return frozenset(days)


def summer_break(day: date) -> float:
    """The share of demand that is left while industry closes for Christmas, or 1 on other days."""
    year = day.year if day.month == 12 else day.year - 1
    days_in = (day - date(year, *BREAK_STARTS)).days
    return BREAK[days_in] if 0 <= days_in < len(BREAK) else 1.0
