"""Planned and forced outages of plant and lines, and when each becomes known."""

import math

import numpy as np

from marketsim.system.assets import Plant
from marketsim.system.calendar import (
    DAY_MINUTES,
    PERIOD_MINUTES,
    PERIODS_A_DAY,
    STEP_MINUTES,
    STEPS_A_DAY,
    STEPS_A_PERIOD,
    minute_of,
)
from marketsim.system.network import Line
from marketsim.system.values import Floats, Ints
from marketsim.world.inputs import Inputs
from marketsim.world.maintenance import DrawnMaintenance
from marketsim.world.series import Constant, Layered, steps
from marketsim.world.streams import Blocks, stream

BLOCK_MINUTES = 32 * DAY_MINUTES  # also the longest that a random outage lasts
ASSET, START, END, KNOWN = 0, 2, 3, 4
NOTHING = 1e-9  # a smaller share in service is rounding error


class Events:
    """Outages that each have a start and an end: those of outages.csv, and those drawn.

    Assets are the plants, then the lines. A row is (asset, share lost, start, end, known).
    """

    def __init__(self, inputs: Inputs, seed: int) -> None:
        system = inputs.system
        self._seed, self._forced = seed, inputs.forced_outages
        self._assets: list[Plant | Line] = [*system.plants, *system.network.lines]
        self._size_mw = np.r_[system.fleet.capacity_mw, system.network.size_mw]
        number = {(isinstance(a, Line), a.name): k for k, a in enumerate(self._assets)}
        self._potentials = inputs.of("potential")
        given = []
        for outage in inputs.outages:
            k = number[outage.line is not None, outage.line or outage.plant or ""]
            start, end = minute_of(outage.start), minute_of(outage.end)
            known = start if outage.kind == "forced" else -math.inf
            given.append((k, self._share(k, outage.mw), start, end, known))
        self._given = np.array(given, dtype=float).reshape(-1, 5)
        self._drawn, self._current = Blocks(1, keep=4), Blocks(1, keep=2)

    def _share(self, asset: int, mw: float | None) -> float:
        size_mw = float(self._size_mw[asset])
        return 1.0 if mw is None or mw >= size_mw else mw / size_mw

    def _draw(self, block: int) -> Floats:
        drawn = []
        failing = [(k, a) for k, a in enumerate(self._assets) if self._forced and a.outages_a_year]
        for k, asset in failing:
            rng = stream(self._seed, f"outage/{type(asset).__name__}/{asset.name}", block)
            share = self._share(k, asset.outage_mw) if isinstance(asset, Plant) else 1 / asset.poles
            for _ in range(rng.poisson(asset.outages_a_year * 32 / 365.25)):
                step = int(rng.integers(BLOCK_MINUTES // STEP_MINUTES))
                steps = math.ceil(rng.exponential(asset.repair_hours * 60 / STEP_MINUTES))
                start = block * BLOCK_MINUTES + step * STEP_MINUTES
                end = start + min(steps * STEP_MINUTES, BLOCK_MINUTES)
                if not self._is_recorded(asset, start, end):
                    drawn.append((k, share, start, end, start))
        return np.array(drawn, dtype=float).reshape(-1, 5)

    def _is_recorded(self, asset: Plant | Line, start: int, end: int) -> bool:
        """A record of what a plant could generate holds its real breakdowns already."""
        return isinstance(asset, Plant) and any(
            record.covered(start, end)[record.names.index(asset.name)]
            for record in self._potentials
            if asset.name in record.names
        )

    def _in_force(self, block: int) -> Floats:
        return self._between(block * BLOCK_MINUTES, (block + 1) * BLOCK_MINUTES - 1)

    def _between(self, first: int, last: int) -> Floats:
        """Those that end after `first`, and may have begun by `last`."""
        blocks = range(first // BLOCK_MINUTES - 1, last // BLOCK_MINUTES + 1)
        outages = np.concatenate([self._given, *(self._drawn.block(self._draw, k) for k in blocks)])
        return np.asarray(outages[outages[:, END] > first])

    def touching(self, first: int, last: int) -> Floats:
        """Those in force at any time from the minute `first` to the minute `last`."""
        outages = self._between(first, last)
        return np.asarray(outages[outages[:, START] <= last])

    def known(self, now: int) -> Floats:
        """What is left of those that are known `now`."""
        outages = self._current.block(self._in_force, now // BLOCK_MINUTES)
        return np.asarray(outages[(outages[:, KNOWN] <= now) & (outages[:, END] > now)])


def _take_out(share: Floats, outages: Floats, assets: Ints, first: int, length: int) -> None:
    """From (moment, asset) shares, where the moments are `length` minutes apart from `first`."""
    columns = np.searchsorted(assets, outages[:, ASSET]).tolist()
    for column, (_, lost, start, end, _) in zip(columns, outages.tolist(), strict=True):
        begins = max(math.ceil((start - first) / length), 0)
        ends = max(math.ceil((end - first) / length), 0)
        share[begins:ends, column] -= lost


class Plans:
    """The share of each asset that is lost to recorded outages or maintenance, or is not built."""

    def __init__(self, inputs: Inputs, seed: int) -> None:
        fleet = inputs.system.fleet
        network = inputs.system.network
        lines = [line.name for line in network.lines]
        self._size_mw = np.maximum(np.r_[fleet.capacity_mw, network.size_mw], 1e-9)
        self._line_mw = network.forward_mw
        maintenance = DrawnMaintenance(inputs, seed)
        self._plants = Layered(maintenance, fleet.names, inputs.of("outage"))
        self._lines = Layered(Constant(0 * self._line_mw), lines, inputs.of("line_outage"))
        self._built = Layered(Constant(self._line_mw), lines, inputs.of("line_capacity"))
        self.exist = any(each.records for each in (self._plants, self._lines, self._built))
        self.exist |= maintenance.exists
        self._steps = Blocks(STEPS_A_DAY)
        self._worst = Blocks(PERIODS_A_DAY)

    def at(self, minutes: Ints) -> Floats:
        lines_mw = self._lines.at(minutes) + (self._line_mw - self._built.at(minutes))
        return np.asarray(np.hstack([self._plants.at(minutes), lines_mw]) / self._size_mw)

    def by_step(self, first: int, count: int) -> Floats:
        """At each 5-minute step of some periods."""
        return self._steps.window(self._day_by_step, first * STEPS_A_PERIOD, count * STEPS_A_PERIOD)

    def worst(self, first: int, count: int) -> Floats:
        """For each of some periods, the most that is lost at any time in it."""
        return self._worst.window(self._day, first, count)

    def _day_by_step(self, day: int) -> Floats:
        return self.at(steps(day * PERIODS_A_DAY, PERIODS_A_DAY))

    def _day(self, day: int) -> Floats:
        by_step = self._steps.block(self._day_by_step, day)
        return np.asarray(by_step.reshape(PERIODS_A_DAY, STEPS_A_PERIOD, -1).max(axis=1))


class InService:
    """The share of each plant, and then of each line, that is in service.

    Outages add up at each moment. A forecast of a period is that of its worst moment.
    """

    def __init__(self, inputs: Inputs, seed: int) -> None:
        self._events = Events(inputs, seed)
        self._plans = Plans(inputs, seed)
        system = inputs.system
        self._intact = np.r_[np.ones(len(system.plants)), system.network.intact]
        if inputs.grid:  # whose own intervals say which branches are open
            self._intact[:] = 1
        self._capacity_mw = system.fleet.capacity_mw
        self._built = Layered(
            Constant(self._capacity_mw), system.fleet.names, inputs.of("capacity")
        )
        self._standing = Blocks(PERIODS_A_DAY)
        self._expected: tuple[bytes, range, Floats] | None = None  # and for what outages and when

    def at(self, minutes: Ints) -> Floats:
        return np.vstack([self.actual(minute, STEP_MINUTES, 1) for minute in minutes.tolist()])

    def actual(self, first: int, length: int, count: int) -> Floats:
        """At the start of `count` intervals of `length` minutes."""
        minutes = first + length * np.arange(count)
        share = np.tile(self._intact, (count, 1))
        outages = self._events.touching(first, int(minutes[-1]))
        _take_out(share, outages, np.arange(len(self._intact)), first, length)
        if self._plans.exist:
            share -= self._plans.at(minutes)
        return self._of_what_stands(share, minutes // PERIOD_MINUTES)

    def expected(self, now: int, count: int) -> Floats:
        """As known `now`, in `count` periods from the current one. What is over does not count."""
        outages = self._events.known(now)
        first = now // PERIOD_MINUTES
        last = first + count - 1
        known, periods, share = self._expected or (b"", range(0), outages)
        if known != outages.tobytes() or first not in periods or last not in periods:
            # To the end of the last day, as that will serve until an outage begins or ends.
            periods = range(first, (last // PERIODS_A_DAY + 1) * PERIODS_A_DAY)
            share = self._at_worst(outages, first, len(periods))
            self._expected = outages.tobytes(), periods, share
        return share[first - periods.start :][:count].copy()

    def last_expected(self, first: int, count: int) -> Floats:
        """For `count` periods from `first`, what `expected` says as the one before each starts."""
        end = (first + count) * PERIOD_MINUTES
        outages = self._events.touching(first * PERIOD_MINUTES, end - 1)
        first_foreseen = np.ceil(outages[:, KNOWN] / PERIOD_MINUTES) + 1
        outages[:, START] = np.maximum(outages[:, START], first_foreseen * PERIOD_MINUTES)
        return self._at_worst(outages, first, count)

    def _at_worst(self, outages: Floats, first: int, count: int) -> Floats:
        """By period. Only the few assets that have one of these outages need each step."""
        share = np.tile(self._intact, (count, 1))
        if self._plans.exist:
            share -= self._plans.worst(first, count)
        outages = outages[outages[:, START] < (first + count) * PERIOD_MINUTES]
        if len(outages):
            assets = np.unique(outages[:, ASSET]).astype(np.intp)
            by_step = np.tile(self._intact[assets], (count * STEPS_A_PERIOD, 1))
            _take_out(by_step, outages, assets, first * PERIOD_MINUTES, STEP_MINUTES)
            if self._plans.exist:
                by_step -= self._plans.by_step(first, count)[:, assets]
            share[:, assets] = by_step.reshape(count, STEPS_A_PERIOD, -1).min(axis=1)
        return self._of_what_stands(share, first + np.arange(count))

    def _of_what_stands(self, share: Floats, periods: Ints) -> Floats:
        """An outage's MW come off the capacity of its date, which may not be the plant's largest.

        share of what stands = 1 - share lost / share built
        """
        if self._built.records:
            first = int(periods[0])
            built = self._standing.window(self._day_built, first, int(periods[-1]) - first + 1)
            built = built[periods - first]
            plants = share[:, : built.shape[1]]
            plants[:] = np.where(built < 1, 1 - (1 - plants) / built, plants)
        share[share < NOTHING] = 0
        return share

    def _day_built(self, day: int) -> Floats:
        """(period, plant): the share that stands, or 1 where none does."""
        starts = steps(day * PERIODS_A_DAY, PERIODS_A_DAY)[::STEPS_A_PERIOD]
        built_mw = self._built.at(starts)
        return np.divide(built_mw, self._capacity_mw, np.ones_like(built_mw), where=built_mw > 0)
