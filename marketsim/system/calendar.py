"""The trading calendar.

Inside the simulator a time is a count of minutes since 1970-01-01 00:00 UTC, and a period is that
count divided by 30. Neither jumps when the clocks change; only their labels do.
"""

from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from marketsim.system.errors import InputError

ZONE = ZoneInfo("Pacific/Auckland")
STEP_MINUTES = 5
PERIOD_MINUTES = 30
DAY_MINUTES = 1440
STEPS_A_PERIOD = PERIOD_MINUTES // STEP_MINUTES
STEPS_A_DAY = DAY_MINUTES // STEP_MINUTES
PERIODS_A_DAY = DAY_MINUTES // PERIOD_MINUTES  # of a UTC day; a trading day may have 46 or 50
PERIOD_HOURS = PERIOD_MINUTES / 60


def minute_of(time: datetime) -> int:
    """The minute of a time. One without an offset is New Zealand clock time."""
    if time.tzinfo is None:
        time = time.replace(tzinfo=ZONE)
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            raise InputError(
                f"the clocks change at {time:%Y-%m-%d %H:%M}; add its offset, +12:00 or +13:00"
            )
    return int(time.timestamp() // 60)


@lru_cache(maxsize=16)
def local(minute: int) -> datetime:
    return datetime.fromtimestamp(minute * 60, ZONE)


def midnight(day: date) -> int:
    return minute_of(datetime(day.year, day.month, day.day))


def periods_in(day: date) -> int:
    """48, or 46 and 50 on the days the clocks change."""
    return (midnight(day + timedelta(days=1)) - midnight(day)) // PERIOD_MINUTES


def period_of(day: date, trading_period: int) -> int:
    if not 1 <= trading_period <= periods_in(day):
        raise InputError(f"{day} has trading periods 1 to {periods_in(day)}, not {trading_period}")
    return midnight(day) // PERIOD_MINUTES + trading_period - 1


@lru_cache(maxsize=1024)
def label(period: int) -> tuple[date, int]:
    """A period's trading date and its number in that day, from 1."""
    day = local(period * PERIOD_MINUTES).date()
    return day, period - midnight(day) // PERIOD_MINUTES + 1


def period_name(period: int) -> str:
    return "{} period {}".format(*label(period))


@lru_cache(maxsize=1024)
def since_midnight(minute: int) -> int:
    """The minutes that have passed in the trading day."""
    period, into = divmod(minute, PERIOD_MINUTES)
    return (label(period)[1] - 1) * PERIOD_MINUTES + into


def minute_of_day(period: int) -> int:
    """When a period starts, by the clock."""
    time = local(period * PERIOD_MINUTES)
    return 60 * time.hour + time.minute


def month_of_year(minute: int) -> float:
    """Months since the middle of January, for interpolating between monthly means."""
    time = local(minute)
    day = time.toordinal() - date(time.year, 1, 1).toordinal()
    return (day + (time.hour * 60 + time.minute) / DAY_MINUTES) / 365.25 * 12 - 0.5
