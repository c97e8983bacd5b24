"""Planned and forced outages of plant and lines, and when each becomes known."""

import math

import numpy as np

from marketsim.market.scenario import Scenario
from marketsim.market.streams import Blocks, stream
from marketsim.system.assets import Plant
from marketsim.system.calendar import DAY_MINUTES, STEP_MINUTES, minute_of
from marketsim.system.network import Line
from marketsim.system.values import Floats

BLOCK_MINUTES = 32 * DAY_MINUTES  # also the longest that a random outage lasts
START, END, KNOWN = 2, 3, 4


class Outages:
    """Assets are the plants, then the lines. An outage is (asset, share lost, start, end, known)."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        system = scenario.system
        self._seed, self._forced = seed, scenario.settings.outages.forced
        self._assets: list[Plant | Line] = [*system.plants, *system.network.lines]
        number = {(isinstance(a, Line), a.name): k for k, a in enumerate(self._assets)}
        given = []
        for outage in scenario.outages:
            k = number[outage.line is not None, outage.line or outage.plant or ""]
            start, end = minute_of(outage.start), minute_of(outage.end)
            known = start if outage.kind == "forced" else -math.inf
            given.append((k, self._share(k, outage.mw), start, end, known))
        self._given = np.array(given, dtype=float).reshape(-1, 5)
        self._current = Blocks(self._in_force, 1, keep=2)

    def _share(self, asset: int, mw: float | None) -> float:
        capacity = self._assets[asset].capacity_mw
        return 1.0 if mw is None or mw >= capacity else mw / capacity

    def _draw(self, block: int) -> Floats:
        drawn = []
        for k, asset in enumerate(self._assets):
            if self._forced and asset.outages_a_year:
                rng = stream(self._seed, f"outage/{type(asset).__name__}/{asset.name}", block)
                share = self._share(k, asset.outage_mw if isinstance(asset, Plant) else None)
                for _ in range(rng.poisson(asset.outages_a_year * 32 / 365.25)):
                    step = rng.integers(BLOCK_MINUTES // STEP_MINUTES)
                    steps = math.ceil(rng.exponential(asset.repair_hours * 60 / STEP_MINUTES))
                    start = block * BLOCK_MINUTES + step * STEP_MINUTES
                    end = start + min(steps * STEP_MINUTES, BLOCK_MINUTES)
                    drawn.append((k, share, start, end, start))
        return np.array(drawn, dtype=float).reshape(-1, 5)

    def _in_force(self, block: int) -> Floats:
        outages = np.concatenate([self._given, self._draw(block - 1), self._draw(block)])
        return np.asarray(outages[outages[:, END] > block * BLOCK_MINUTES])

    def in_service(self, now: int, first: int, length: int, count: int) -> Floats:
        """Each asset's share in service, as known `now`, in `count` intervals of `length` minutes.

        An outage takes out every interval that it touches from now on.
        """
        outages = self._current.block(now // BLOCK_MINUTES)
        share = np.ones((count, len(self._assets)))
        seen = (outages[:, KNOWN] <= now) & (outages[:, END] > now)
        for asset, lost, start, end, _ in outages[seen].tolist():
            begins, ends = (start - first) // length, -((first - end) // length)
            share[max(int(begins), 0) : max(int(ends), 0), int(asset)] -= lost
        return np.where(share > 1e-9, share, 0.0)
