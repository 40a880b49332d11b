"""The response by a factorization at each point, where no model would be cheaper or good enough."""

import scipy.sparse as sp

from mri.analysis.response.table import Table
from mri.check.responses import Checker, judge
from mri.errors import SingularError
from mri.linalg.factor import Factor
from mri.linalg.rows import RowMatrix
from mri.linalg.scaling import balance
from mri.parallel import Array
from mri.problems.protocol import Problem


class Direct:
    """All methods are collective. The owner must call `close`."""

    def __init__(self, problem: Problem, table: Table, checker: Checker) -> None:
        self._problem, self._table, self._checker = problem, table, checker
        self._factor = Factor(problem.layout)

    def close(self) -> None:
        self._factor.close()

    def serve(self, index: int) -> None:
        """Enter one point in the table."""
        table, comm = self._table, self._problem.layout.comm
        z = table.points[index].item()
        loads = table.loads.at(z)
        table.ledger.spend([z])
        table.ledger.solves += loads.shape[1]
        try:
            solution = solve(self._problem, self._factor, z, loads)
        except SingularError:
            return table.enter_singular(index)
        residuals, sizes = self._checker.measure(z, solution, loads)
        judgement = comm.bcast(judge(residuals[None], sizes[None], table.tol))
        table.enter_solution(index, solution, judgement)
        table.report("solving point by point")


def solve(problem: Problem, factor: Factor, z: complex, loads: Array) -> Array:
    """T(z)⁻¹ loads, with a step of iterative refinement. Collective."""
    if not problem.has_matrix:
        return problem.solve(z, loads)
    layout, rows = problem.layout, sp.csr_array(problem.rows(z))
    matrix = RowMatrix(layout, rows)
    left, right = balance(RowMatrix(layout, abs(rows), matrix))
    factor.factorize(matrix.scaled(left, right).rows)
    solution = right[:, None] * factor.solve(left[:, None] * loads)
    return solution + right[:, None] * factor.solve(left[:, None] * (loads - matrix @ solution))
