"""A sparse convex programme in one standard form, assembled by the model's parts.

    minimise    cost . x + slope . x^2 / 2
    subject to  matrix x = rhs,  lower <= x <= upper

The matrix is built once. A clearing changes only the numbers around it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from marketsim.system.values import Floats, Ints


class Builder:
    """Hands out rows and columns, and collects the matrix's entries."""

    def __init__(self) -> None:
        self.rows = self.columns = 0
        self._entries: list[list[Floats]] = []

    def add_rows(self, count: int) -> slice:
        self.rows += count
        return slice(self.rows - count, self.rows)

    def add_columns(self, count: int) -> slice:
        self.columns += count
        return slice(self.columns - count, self.columns)

    def put(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        entries = np.broadcast_arrays(rows, columns, values)
        self._entries.append([np.asarray(part, dtype=float).ravel() for part in entries])

    def inject(self, rows: Ints, sign: float) -> slice:
        """Add a column for each of `rows`, which puts `sign` MW into it."""
        columns = self.add_columns(len(rows))
        self.put(rows, positions(columns), sign)
        return columns

    def matrix(self) -> sparse.csc_array:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        at = (rows.astype(np.int32), columns.astype(np.int32))
        return sparse.csc_array((values, at), shape=(self.rows, self.columns))


def positions(block: slice) -> Ints:
    return np.arange(block.start, block.stop)


@dataclass(slots=True)
class Numbers:
    """A programme's numbers: for one auction, or for several along a first axis."""

    cost: Floats
    slope: Floats
    lower: Floats
    upper: Floats
    size: Floats  # MW offered, in proportion to which tied columns share; 0 takes no part
    rhs: Floats

    @staticmethod
    def zeros(periods: int, rows: int, columns: int) -> "Numbers":
        cost, slope, lower, upper, size = np.zeros((5, periods, columns))
        return Numbers(cost, slope, lower, upper, size, np.zeros((periods, rows)))

    def __getitem__(self, t: int) -> "Numbers":
        return Numbers(
            self.cost[t], self.slope[t], self.lower[t], self.upper[t], self.size[t], self.rhs[t]
        )


class Solution(NamedTuple):
    x: Floats
    dual: Floats  # the rise in cost for each unit added to a row's right-hand side
    margin: Floats  # each column's marginal cost less its worth at these duals
