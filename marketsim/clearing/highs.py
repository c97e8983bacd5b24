"""Linear programmes on a kept HiGHS model, each restarted from the last basis."""

import highspy
import numpy as np
from scipy import sparse

from marketsim.clearing.programme import Solution
from marketsim.system.errors import ClearingError
from marketsim.system.values import Floats

# Scaling and presolve cost more than they save on a small model that is already well scaled.
OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
}


class KeptLP:
    def __init__(self, matrix: sparse.csc_array) -> None:
        self._matrix = matrix
        self._rows = np.arange(matrix.shape[0], dtype=np.int32)
        self._columns = np.arange(matrix.shape[1], dtype=np.int32)
        self._highs = self._build(OPTIONS)

    def _build(self, options: dict[str, bool | int | float | str]) -> highspy.Highs:
        highs, matrix = highspy.Highs(), self._matrix
        for name, value in options.items():
            highs.setOptionValue(name, value)
        rows, columns = matrix.shape
        none, zero = np.zeros(0, dtype=np.int32), np.zeros(columns)
        highs.addRows(rows, np.zeros(rows), np.zeros(rows), 0, none, none, np.zeros(0))
        highs.addCols(
            columns, zero, zero, zero, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        return highs

    def _run(
        self, highs: highspy.Highs, cost: Floats, lower: Floats, upper: Floats, rhs: Floats
    ) -> bool:
        highs.changeColsCost(len(cost), self._columns, cost)
        highs.changeColsBounds(len(cost), self._columns, lower, upper)
        highs.changeRowsBounds(len(rhs), self._rows, rhs, rhs)
        highs.run()
        return bool(highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)

    def solve(self, cost: Floats, lower: Floats, upper: Floats, rhs: Floats) -> Solution:
        highs = self._highs
        if not self._run(highs, cost, lower, upper, rhs):
            # A warm start fails now and then. HiGHS's defaults, from cold, are slow but sturdy.
            highs.clearSolver()
            highs = self._build({"output_flag": False})
            if not self._run(highs, cost, lower, upper, rhs):
                status = highs.modelStatusToString(highs.getModelStatus())
                raise ClearingError(f"HiGHS ended with status {status!r}")
        solution = highs.getSolution()
        return Solution(
            np.fromiter(solution.col_value, float, len(cost)),
            np.fromiter(solution.row_dual, float, len(rhs)),
        )
