"""Real planned outages of dispatched plant and of the HVDC link.

The register (POCP) is used for the time that it covers, and JADE's weekly means for any other.
"""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from marketsim.formats.history.frame import METERED_FUELS, Frame, key_of, kind_of
from marketsim.formats.history.past import Past
from marketsim.formats.text.tables import read_table
from marketsim.system.calendar import PERIOD_MINUTES, ZONE, minute_of
from marketsim.system.values import Bools, Floats, Name, Record
from marketsim.system.wording import listed
from marketsim.world.inputs import Outage

OUTAGE_CODES = "outage_codes.csv"
REGISTER, WEEKLY = "the POCP register", "JADE's weekly outages"
LONGEST = pd.Timedelta(days=366)  # a longer entry is for stored plant, and is often out of date
ONE_POLE_MW = 450  # what the link could carry north on one pole, given the reserve that it needs
NORTHWARD = "SI_TO_HAY"
JADE_LINK_MW = 1000  # what JADE's outages are taken from
ALL_OUT = 0.9  # of its capacity: the files rate some units lower than the scenario does
LEAST_NOTED_MW = 20


class CodeRow(Record):
    """A unit or station of POCP, or a column of JADE's. With no `plant` it is left out."""

    code: Name
    plant: Name | None = None


def add_outages(past: Past, frame: Frame) -> None:
    _add_plant_outages(past, frame)
    _add_link_outages(past, frame)


def _plants_by_code(frame: Frame) -> dict[str, str | None]:
    """By name, by unit, by site if it has only one such plant, and by the scenario's table."""
    dispatched = [n for n, plant in frame.plants.items() if kind_of(plant) not in METERED_FUELS]
    at_site = defaultdict(set)
    codes: dict[str, str | None] = {key_of(name): name for name in dispatched}
    for unit, name in frame.system.units.items():
        if name in dispatched:
            at_site[key_of(unit[:3])].add(name)
            codes[key_of(unit.split()[-1])] = name
    codes |= {site: min(names) for site, names in at_site.items() if len(names) == 1}
    table = read_table(frame.folder / OUTAGE_CODES, CodeRow, optional=True)
    table.unique("code")
    return codes | {
        key_of(r.code): r.plant for r in table.records if r.plant in (None, *dispatched)
    }


def _add_plant_outages(past: Past, frame: Frame) -> None:
    codes = _plants_by_code(frame)
    unknown: set[str] = set()
    covered, by_block = _registered(frame, of_plant=True)
    registered = _by_plant(frame, by_block, codes, unknown)
    weekly = pd.DataFrame(index=frame.periods)
    if "station_outages" in frame.archive.tables:
        by_column = frame.daily(frame.archive.tables["station_outages"]).drop(columns="projected")
        by_column.loc[covered] = np.nan
        for column, mw in by_column.items():
            plant = codes.get(key_of(str(column)))
            if plant:
                weekly[plant] = weekly[plant].add(mw, fill_value=0) if plant in weekly else mw
            elif key_of(str(column)) not in codes and (mw[frame.in_run] >= LEAST_NOTED_MW).any():
                unknown.add(str(column))
    # Outside its time the register has only some outages, so a weekly figure is the better.
    names = sorted({*registered.columns, *filter(None, codes.values())})
    registered = registered.reindex(columns=names, fill_value=0.0)
    weekly_too = weekly.reindex(columns=names).notna()
    registered = registered.where(covered[:, None] | ((registered > 0) & ~weekly_too))
    for source, table in ((WEEKLY, weekly), (REGISTER, registered)):
        capacity_mw = frame.capacity_mw[table.columns].to_numpy()
        out_mw = table.to_numpy(dtype=float)
        out_mw = np.where(out_mw >= ALL_OUT * capacity_mw, capacity_mw, out_mw)
        past.records += frame.record("outage", table.columns, out_mw, source)
    if when := frame.when(weekly.notna().any(axis=1).to_numpy()):
        past.notes.append(
            f"Planned outages are JADE's weekly means {when}, for the plant that they cover. "
            "For some years these count thermal plant that was merely idle, and for others they "
            "miss outages."
        )
    if unknown:
        past.notes.append(
            f"Outages of {listed(sorted(unknown))} are left out, as {OUTAGE_CODES} has no plant "
            "for them."
        )


def _by_plant(
    frame: Frame, by_block: dict[str, Floats], codes: dict[str, str | None], unknown: set[str]
) -> pd.DataFrame:
    """An outage of a whole station may restate those of its units, so the greater counts."""
    units: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(len(frame.periods)))
    whole: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(len(frame.periods)))
    for block, mw in by_block.items():
        station, _, unit = block.partition("_")
        code = key_of(block) if key_of(block) in codes else key_of(station)
        if code not in codes and mw[frame.in_run].max(initial=0) >= LEAST_NOTED_MW:
            unknown.add(block)
        if plant := codes.get(code):
            if unit in ("", "STN"):
                whole[plant, station] = np.maximum(whole[plant, station], mw)
            else:
                units[plant, station] += mw
    totals: dict[str, Floats] = {}
    for plant, station in sorted({*units, *whole}):
        mw = np.maximum(units[plant, station], whole[plant, station])
        totals[plant] = totals.get(plant, 0) + mw
    return pd.DataFrame(totals, index=frame.periods)


def _registered(frame: Frame, of_plant: bool) -> tuple[Bools, dict[str, Floats]]:
    """The periods that the register covers, and each block's MW out, or 1 for a line's."""
    covered = np.zeros(len(frame.periods), dtype=bool)
    by_block: dict[str, Floats] = defaultdict(lambda: np.zeros(len(frame.periods)))
    rows = frame.archive.tables.get("register")
    for row in [] if rows is None else rows[rows["of_plant"] == of_plant].to_dict("records"):
        if not row["block"]:
            covered[_periods(frame, row["start"], row["end"])] = True
        elif row["end"] - row["start"] <= LONGEST:
            mw = np.nan_to_num(row["mw"]) if of_plant else 1
            for start, end in _spells(row["start"], row["end"], row["daily"]):
                during = by_block[row["block"]][_periods(frame, start, end)]
                np.maximum(during, mw, out=during)  # a unit is out once, however often listed
    return covered, by_block


def _spells(start: datetime, end: datetime, daily: bool) -> Iterator[tuple[datetime, datetime]]:
    """A daily outage is between the same times on each of its days, perhaps overnight."""
    day = timedelta(days=1)
    length = (end - start) % day
    if not daily or not length:
        yield start, end
        return
    while start < end:
        yield start, start + length
        start += day


def _periods(frame: Frame, start: datetime, end: datetime) -> slice:
    """Between two times by the clock, each taken to the nearest half hour."""

    def position(time: datetime) -> int:
        moment = datetime(*time.timetuple()[:5], tzinfo=ZONE)
        period = (minute_of(moment) + PERIOD_MINUTES // 2) // PERIOD_MINUTES
        return max(period - frame.periods.start, 0)

    return slice(position(start), position(end))


def _add_link_outages(past: Past, frame: Frame) -> None:
    covered, by_block = _registered(frame, of_plant=False)
    weekly = frame.archive.tables.get("link_outages", pd.DataFrame())
    if frame.link is None:
        if by_block or NORTHWARD in weekly:
            past.notes.append("HVDC outages are left out, as the scenario has no single DC line.")
        return
    link = frame.system.network.lines[frame.link]
    name = link.name
    capacity_mw = np.zeros(len(frame.periods))
    for stretch, system in frame.eras:
        capacity_mw[stretch] = system.network.forward_mw[frame.link]
    # A link with poles loses only one's rating, as the clearing then finds the reserve it needs.
    pole_mw = np.maximum(capacity_mw - ONE_POLE_MW, 0)
    if link.poles > 1:
        pole_mw = capacity_mw / link.poles

    poles = np.zeros(len(frame.periods))
    for pole in {key_of(block)[3:] for block in by_block}:  # the same at either end
        out = np.max([mw for block, mw in by_block.items() if key_of(block)[3:] == pole], axis=0)
        poles += out * (2 if pole == "bipole" else 1)
    registered = np.select([poles >= 2, poles == 1, covered], [capacity_mw, pole_mw, 0], np.nan)

    estimated = np.full(len(frame.periods), np.nan)
    if NORTHWARD in weekly:
        # JADE adds up the poles' outages, and has none left in weeks when one ran throughout.
        share = frame.daily(weekly)[NORTHWARD].to_numpy() / (JADE_LINK_MW - ONE_POLE_MW)
        estimated = np.where(np.isnan(registered), np.minimum(share, 1) * pole_mw, np.nan)

    already_mw = _in_scenario(frame, name, capacity_mw)
    for source, mw in ((WEEKLY, estimated), (REGISTER, registered)):
        more_mw = np.maximum(mw - already_mw, 0)
        past.records += frame.record("line_outage", [name], more_mw[:, None], source)


def _in_scenario(frame: Frame, line: str, capacity_mw: Floats) -> Floats:
    """What outages.csv takes from a line, and the files must not take again."""
    mw = np.zeros(len(frame.periods))
    for outage in read_table(frame.folder / "outages.csv", Outage, optional=True).records:
        if key_of(outage.line or "") == key_of(line):
            times = (
                time.astimezone(ZONE) if time.tzinfo else time
                for time in (outage.start, outage.end)
            )
            during = _periods(frame, *times)
            mw[during] += capacity_mw[during] if outage.mw is None else outage.mw
    return mw
