"""Writes made-up input for `calibrate` and `predispatch` into the working folder."""

from datetime import date, timedelta
from pathlib import Path

STUDY = """periods = [20]
games = 1
rounds = 100
storage = { file = "storage.csv", history = [2005-01-01, 2007-12-31] }
water = { days = 12, values = [0, 100, 200] }
[calibration]
name = "made up"
start = 2008-07-22
end = 2008-08-10
scenario = "nz19-2008"
prices = "prices.csv"
demand = "demand.csv"
"""
days = [date(2005, 1, 1) + timedelta(k) for k in range(1400)]
gwh = {day: 2000 + 100 * (k % 7) for k, day in enumerate(days)}
files = {
    "study.toml": [STUDY],
    "storage.csv": ["date,storage_gwh", *(f"{day},{gwh[day]}" for day in days)],
    "prices.csv": ["date,price", *(f"{day},{300 - gwh[day] / 10}" for day in days)],
    "demand.csv": [
        "trading_date,trading_period,node,mw",
        *(f"{day},{period},OTA,1500" for day in days[1290:1330] for period in range(1, 49)),
    ],
    "PRSL.csv": [
        f"HAY2201,01/07/2024,{period},{100 + period + hour},30/06/2024 {hour}:00:00,G"
        for hour in (18, 20, 22)
        for period in range(1, 49)
    ],
}
for name, lines in files.items():
    Path(name).write_text("\n".join(lines) + "\n", encoding="utf-8")
