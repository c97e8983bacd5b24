"""A trader's own offers, kept so that a view can show them without copying from the book."""

from typing import NamedTuple

import numpy as np

from marketsim.system.offers import Stacks
from marketsim.system.values import Floats, Ints


class Standing(NamedTuple):
    """The offers for periods `first` up to `end`. Later periods have none yet."""

    first: int
    end: int
    table: Floats  # read-only: (mw, price and slope; period, or one for all; plant; band)

    def window(self, first: int, count: int) -> Stacks:
        """A copy for `count` periods."""
        held, known = self._from(first, count)
        table = np.zeros((3, count, *held.shape[2:]))
        table[:, :known] = held
        return Stacks.of(table)

    def differs(self, first: int, table: Floats) -> Ints:
        """The rows of a table from period `first` on that are new, or not as they stand."""
        count = table.shape[1]
        held, known = self._from(first, count)
        unlike = (table[:, :known] != held).reshape(3, known, table[0, 0].size)
        found = np.logical_or.reduce(unlike[0] | unlike[1] | unlike[2], axis=1)
        return np.concatenate([found.nonzero()[0], np.arange(known, count)])

    def _from(self, first: int, count: int) -> tuple[Floats, int]:
        """The part of the table for some periods, and how many of them it covers."""
        row, known = first - self.first, min(max(self.end - first, 0), count)
        return self.table if self.table.shape[1] == 1 else self.table[:, row : row + known], known
