"""The cost of the future as a function of storage, and the policy that a set of those makes."""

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
        return -self.slope[(self.intercept + storage_mm3 @ self.slope.T).argmax(axis=-1)]


@dataclass(frozen=True)
class Policy:
    reservoirs: tuple[str, ...]
    cuts: tuple[Cuts, ...]  # on the storage at the end of each week
    start: date | None = None  # of the first week, if it was trained on a scenario
