"""Typical planned outages of plant, drawn for the times of which there is no record."""

import math
from collections.abc import Sequence
from datetime import date

import numpy as np

from marketsim.system.assets import Plant
from marketsim.system.calendar import DAY_MINUTES, PERIOD_MINUTES, local, midnight
from marketsim.system.values import Floats, Ints
from marketsim.world.inputs import Inputs, Maintenance
from marketsim.world.series import Constant, Layered
from marketsim.world.streams import Blocks, stream


def rows_for(plant: Plant, rows: Sequence[Maintenance]) -> list[Maintenance]:
    """A plant's own rows stand in place of its fuel's."""
    own = [row for row in rows if row.plant == plant.name]
    return own or [row for row in rows if row.fuel == plant.fuel]


def _season(row: Maintenance, year: int) -> tuple[int, int]:
    """The minutes at which a row's months start in a year, and end in that year or the next."""
    months = (row.last_month - row.first_month) % 12 + 1
    years_on, month = divmod(row.first_month - 1 + months, 12)
    return midnight(date(year, row.first_month, 1)), midnight(date(year + years_on, month + 1, 1))


def _middles(expected: float, rng: np.random.Generator) -> Floats:
    """Where in a season, from 0 to 1, its outages fall.

    Work is spread out: an `expected` 2.4 gives one outage in each of two equal stretches, and a
    third in the rest of the season in 40% of years.
    """
    count = math.ceil(expected)
    places = np.arange(count) + rng.random(count)
    return np.asarray(places[places < expected] / expected)


class DrawnMaintenance:
    """MW out of service by plant. Each outage takes one unit, of the plant's `outage_mw`."""

    def __init__(self, inputs: Inputs, seed: int) -> None:
        fleet = inputs.system.fleet
        self._seed = seed
        self._capacity_mw = fleet.capacity_mw
        self._serviced = [
            (p, plant, rows)
            for p, plant in enumerate(fleet.plants)
            if plant.capacity_mw and (rows := rows_for(plant, inputs.maintenance))
        ]
        self.exists = bool(self._serviced)
        self._potentials = Layered(Constant(fleet.capacity_mw), fleet.names, inputs.of("potential"))
        self._years = Blocks(1, keep=5)

    def at(self, minutes: Ints) -> Floats:
        """As (time, plant)."""
        mw = np.zeros((len(minutes), len(self._capacity_mw)))
        if not self.exists:
            return mw
        first = int(minutes[0])
        last = int(minutes[-1])
        # A season may run into the next year, and an outage half its length beyond the season.
        years = range(local(first).year - 2, local(last).year + 2)
        outages = np.concatenate([self._years.block(self._year, year) for year in years])
        _, _, starts, ends = outages.T
        for plant, unit_mw, start, end in outages[(starts <= last) & (ends > first)].tolist():
            begins, stops = np.searchsorted(minutes, [start, end])
            mw[begins:stops, int(plant)] += unit_mw
        if self._potentials.records:  # what a plant really could make holds its outages already
            mw[~np.isnan(self._potentials.recorded(minutes))] = 0
        return np.minimum(mw, self._capacity_mw)

    def _year(self, year: int) -> Floats:
        """A row of (plant, MW, start, end) for each outage of the seasons that start in a year."""
        outages = []
        every_row = {row for _, _, rows in self._serviced for row in rows}
        seasons = {row: _season(row, year) for row in every_row}
        for p, plant, rows in self._serviced:
            rng = stream(self._seed, f"maintenance/{plant.name}", year)
            unit_mw = min(plant.outage_mw or plant.capacity_mw, plant.capacity_mw)
            for row in rows:
                opens, closes = seasons[row]
                length = math.ceil(row.days * DAY_MINUTES / PERIOD_MINUTES) * PERIOD_MINUTES
                # outages x unit x length = share x capacity x season
                expected = row.share * plant.capacity_mw / unit_mw * (closes - opens) / length
                for place in _middles(expected, rng).tolist():
                    start = opens + place * (closes - opens) - length / 2
                    start -= start % PERIOD_MINUTES
                    outages.append((p, unit_mw, start, start + length))
        return np.array(outages, dtype=float).reshape(-1, 4)
