"""A programme's matrix and numbers as compiled code holds them, and the products that it needs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from marketsim.clearing.compiled.jit import inlined, kernel
from marketsim.system.values import Floats

Places = NDArray[np.uint32]  # unsigned, so that numba does not test for negative indices


class Matrix(NamedTuple):
    """By column, and again as each column's first entry and a list of all the others.

    Most columns have one entry, so whole products are quicker in the second form.
    """

    start: Places
    row: Places
    value: Floats
    first_row: Places
    first_value: Floats
    other_column: Places
    other_row: Places
    other_value: Floats

    @staticmethod
    def of(matrix: sparse.csc_array) -> "Matrix":
        start = matrix.indptr.astype(np.uint32)
        row = matrix.indices.astype(np.uint32)
        counts = np.diff(matrix.indptr)
        column = np.repeat(np.arange(len(counts), dtype=np.uint32), counts)
        depth = np.arange(matrix.nnz) - matrix.indptr[column]
        first_row = np.zeros(len(counts), np.uint32)
        first_value = np.zeros(len(counts))
        first_row[counts > 0] = row[depth == 0]
        first_value[counts > 0] = matrix.data[depth == 0]
        # Neighbours in the list share neither row nor column, so no sum waits for the last.
        others = np.random.default_rng(0).permutation(np.flatnonzero(depth))
        rest = column[others], row[others], matrix.data[others]
        return Matrix(start, row, matrix.data.copy(), first_row, first_value, *rest)


class Programme(NamedTuple):
    """The fields of `Numbers`."""

    cost: Floats
    slope: Floats
    lower: Floats
    upper: Floats
    size: Floats
    rhs: Floats


@inlined
def worth(matrix: Matrix, dual: Floats, out: Floats) -> None:
    """Each column's worth at these duals."""
    for j in range(len(out)):
        out[j] = matrix.first_value[j] * dual[matrix.first_row[j]]
    for k in range(len(matrix.other_row)):
        out[matrix.other_column[k]] += matrix.other_value[k] * dual[matrix.other_row[k]]


@inlined
def worth_of(matrix: Matrix, dual: Floats, column: int) -> float:
    total = 0.0
    for k in range(matrix.start[column], matrix.start[column + 1]):
        total += matrix.value[k] * dual[matrix.row[k]]
    return total


@inlined
def shortfall(matrix: Matrix, x: Floats, rhs: Floats, out: Floats) -> None:
    """What each row lacks."""
    copy(rhs, out)
    # Neighbours mostly share a row, and a sum kept in a register need not wait for memory.
    total = 0.0
    row = matrix.first_row[0]
    for j in range(len(x)):
        if matrix.first_row[j] != row:
            out[row] -= total
            total = 0.0
            row = matrix.first_row[j]
        total += matrix.first_value[j] * x[j]
    out[row] -= total
    for k in range(len(matrix.other_row)):
        out[matrix.other_row[k]] -= matrix.other_value[k] * x[matrix.other_column[k]]


@kernel
def objective(p: Programme, x: Floats) -> float:
    """The cost of a solution."""
    cost = 0.0
    for j in range(len(x)):
        cost += (p.cost[j] + p.slope[j] * x[j] / 2) * x[j]
    return cost


# NumPy's own forms of these take numba seconds to compile, and make temporary arrays.


@inlined
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def clear(target: Floats) -> None:
    for i in range(len(target)):
        target[i] = 0.0


@inlined
def add(factor: float, source: Floats, target: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inlined
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined
def total(x: Floats, first: int, end: int) -> float:
    result = 0.0
    for j in range(np.uint64(first), np.uint64(end)):
        result += x[j]
    return result


@inlined
def rounded_price(dual: float) -> float:
    return int(np.rint(dual * 1e6)) / 1e6  # as an integer is never -0


@inlined
def clip(value: float, low: float, high: float) -> float:
    value = low if value < low else value
    return high if value > high else value
