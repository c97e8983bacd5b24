"""The cost of the future as a function of storage, and the policy that a set of those makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from marketsim.system.values import Floats


@dataclass(frozen=True)
class Cuts:
    """Future cost in $ is the greatest of `intercept` + `slope` . storage in Mm³."""

    intercept: Floats  # (cut,): the height at zero storage
    slope: Floats  # (cut, reservoir), $/Mm³; normally negative

    def cost(self, storage_mm3: Floats) -> Floats:
        """Storage is (..., reservoir)."""
        return np.asarray((self.intercept + storage_mm3 @ self.slope.T).max(axis=-1))

    def water_value(self, storage_mm3: Floats) -> Floats:
        """$/Mm³, for each reservoir."""
        heights = self.intercept + storage_mm3 @ self.slope.T
        return np.asarray(-self.slope[heights.argmax(axis=-1)])

    def floor(self, least_mm3: Floats, most_mm3: Floats) -> float:
        """A cost that the future cannot fall below, within these limits on storage."""
        # The order of a sum follows the layout, and must be the same for cuts read from a file.
        slope = np.ascontiguousarray(self.slope)
        lowest = np.minimum(slope * least_mm3, slope * most_mm3).sum(axis=1)
        return float((self.intercept + lowest).max())

    @staticmethod
    def flat(cost: float, reservoirs: int) -> "Cuts":
        return Cuts(np.array([cost], dtype=float), np.zeros((1, reservoirs)))

    def __or__(self, other: "Cuts") -> "Cuts":
        return Cuts(np.r_[self.intercept, other.intercept], np.r_[self.slope, other.slope])


@dataclass(frozen=True)
class Policy:
    reservoirs: tuple[str, ...]
    cuts: tuple[Cuts, ...]  # on the storage at the end of each week
    start: date | None = None  # of the first week, if it was trained on a scenario


def terminal_cuts(table: Sequence[tuple[float, float]], mwh_per_mm3: Floats) -> Cuts:
    """The worth of a full table less that of the energy stored, and never below zero.

    Each step is the cumulative GWh at which it ends, and its value in $/MWh.
    """
    gwh, value = np.array(table, dtype=float).reshape(-1, 2).T
    starts_mwh = np.r_[0.0, gwh * 1000]
    value = np.r_[value, 0.0]
    worth = np.r_[0.0, np.cumsum(np.diff(starts_mwh) * value[:-1])]
    return Cuts(worth[-1] - worth + value * starts_mwh, 0.0 - np.outer(value, mwh_per_mm3))
